-- Arguments: method, a path with %d for the key, the number of keys, the body's bytes, a seed.
local head, tail, keys

function init(args)
  keys = tonumber(args[3])
  math.randomseed(tonumber(args[5]))
  local bytes = {}
  for at = 1, tonumber(args[4]) do bytes[at] = string.char(math.random(0, 255)) end
  local body = #bytes > 0 and table.concat(bytes) or nil
  local whole = wrk.format(args[1], args[2], nil, body)
  local from, to = whole:find("%d", 1, true)
  head, tail = whole:sub(1, from - 1), whole:sub(to + 1)
end

function request()
  return head .. math.random(0, keys - 1) .. tail
end

function done(summary, latency)
  local e = summary.errors
  print(string.format('{"requests":%d,"seconds":%f,"errors":%d,"p99Ms":%f}', summary.requests,
    summary.duration / 1e6, e.connect + e.read + e.write + e.status + e.timeout, latency:percentile(99) / 1000))
end
