-- The load for wrk. Its arguments are name=value pairs: see wrk.ts.
local given = {}
local sent, answered = 0, 0

local function noise(count)
  return io.open("/dev/urandom", "rb"):read(count)
end

local function around(text, mark)
  local from, to = text:find(mark, 1, true)
  return text:sub(1, from - 1), text:sub(to + 1)
end

-- Every write is to a new key, counted from `first`. With `scrambled`, the keys come in no order. With `hashed`, they
-- are also 32 hex digits long, like a digest.
local function keyOf(count)
  if given.hashed then
    return string.format("%08x%08x%08x%08x", count * 618041 % 4294967291, count * 414217 % 4294967279,
      count * 732067 % 4294967231, count * 236069 % 4294967197)
  end
  return string.format("%d", given.scrambled and (count * 618041) % 9999999967 or count)
end

local function reader(path, keys)
  local head, tail = around(wrk.format("GET", path), "%d")
  if given.hashed then return function() return head .. keyOf(math.random(0, keys - 1)) .. tail end end
  return function() return head .. math.random(0, keys - 1) .. tail end
end

local function writer(path, bytes, first)
  local head, tail = around(wrk.format("PUT", path, nil, noise(bytes)), "%d")
  return function()
    sent = sent + 1
    return head .. keyOf(first + sent - 1) .. tail
  end
end

local function batcher(path, name, bytes, first, parts)
  local head, tail = around('--B\r\nContent-Disposition: form-data; name="f"; filename="' .. name .. '"\r\n\r\n', "%d")
  tail = tail .. noise(bytes) .. "\r\n"
  local headers = { ["Content-Type"] = "multipart/form-data; boundary=B", ["Authorization"] = wrk.headers["Authorization"] }
  return function()
    local pieces = {}
    for at = 1, parts do pieces[at] = head .. keyOf(first + sent + at - 1) .. tail end
    sent = sent + parts
    return wrk.format("POST", path, headers, table.concat(pieces) .. "--B--\r\n")
  end
end

-- A line for each request's head, with tabs for its line ends.
local function replayer(path)
  local body = io.open(path .. ".body", "rb"):read("*a")
  local heads = {}
  for line in io.lines(path) do heads[#heads + 1] = line:gsub("\t", "\r\n") end
  return function()
    sent = sent + 1
    return heads[sent % #heads + 1] .. body
  end
end

local function source(prefix)
  if given.signed then return replayer(given.signed) end
  local function number(name) return tonumber(given[prefix .. name]) end
  local path = given[prefix .. "path"]
  if number("parts") then return batcher(path, given[prefix .. "name"], number("bytes"), number("first"), number("parts")) end
  if number("bytes") then return writer(path, number("bytes"), number("first")) end
  return reader(path, number("keys"))
end

local main, other, share

function init(args)
  for _, pair in ipairs(args) do
    local name, value = pair:match("^([^=]+)=(.*)$")
    given[name] = value
  end
  math.randomseed(tonumber(given.seed))
  if given.token then wrk.headers["Authorization"] = "Bearer " .. given.token end
  main = source("")
  share = tonumber(given["other.share"] or 0)
  other = share > 0 and source("other.")

  local pauseMs = tonumber(given.pauseMs)
  -- wrk pauses for whole milliseconds.
  if pauseMs then delay = function() return math.floor(pauseMs + math.random()) end end

  local limit = tonumber(given.requests)
  if limit then
    -- wrk builds one request to look at before it starts, and never sends it.
    local send = main
    main = function()
      main = send
      return wrk.format("GET", "/")
    end
    request = function()
      if sent < limit * (tonumber(given.parts) or 1) then return main() end
      return ""
    end
    response = function(status)
      if status >= 300 then io.stderr:write("A write was answered " .. status) os.exit(1) end
      answered = answered + 1
      if answered == limit then os.exit(0) end
    end
  end
end

function request()
  if share > 0 and math.random() < share then return other() end
  return main()
end

function done(summary, latency)
  local e = summary.errors
  print(string.format('{"requests":%d,"seconds":%f,"errors":%d,"p50Ms":%f,"p99Ms":%f}', summary.requests,
    summary.duration / 1e6, e.connect + e.read + e.write + e.status + e.timeout, latency:percentile(50) / 1000, latency:percentile(99) / 1000))
end
