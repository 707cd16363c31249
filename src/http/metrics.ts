/**
 * Serves /metrics, which is the status in Prometheus's format. No label holds a client's text, except the names of the
 * buckets that the status lists.
 */

import { type Metric, Registry } from "prom-client";
import { version } from "../../package.json";
import type { JobBoard } from "../background/job-board.ts";
import type { MemberStatus } from "../cluster/status/cluster-status.ts";
import type { SiteBytes } from "../cluster/wire/member-bytes.ts";
import type { Status } from "../host/operations/status.ts";
import type { Reply } from "../net/exchange.ts";
import { droppedLogLines } from "../net/line-writer.ts";
import { LATENCY_BOUNDS, type TrafficStatus } from "../web/traffic.ts";

type Labels = Record<string, string | number>;
type Sample = [value: number, labels?: Labels, suffix?: string];

function countsBy<T>(
  items: readonly T[],
  label: string,
  values: readonly string[],
  valueOfItem: (item: T) => string | undefined,
): Sample[] {
  return values.map((value) => [items.filter((item) => valueOfItem(item) === value).length, { [label]: value }]);
}

/** One sample, or none if the value is unknown. */
function known(value: number | boolean | null, labels: Labels): Sample[] {
  return value === null ? [] : [[Number(value), labels]];
}

function histogramOf({ api, kind, latencies, seconds }: TrafficStatus): Sample[] {
  let count = 0;
  const buckets = latencies.map((own, at): Sample => {
    count += own;
    return [count, { api, kind, le: LATENCY_BOUNDS[at] ?? "+Inf" }, "_bucket"];
  });
  return [...buckets, [seconds, { api, kind }, "_sum"], [count, { api, kind }, "_count"]];
}

export async function metricsReply(
  status: Status,
  traffic: TrafficStatus[],
  jobs: JobBoard,
  siteBytes: SiteBytes[] = [],
): Promise<Reply> {
  const registry = new Registry();
  const add = (type: string, shortName: string, help: string, samples: Sample[]): void => {
    const name = shortName.startsWith("process_") ? shortName : `hayloft_${shortName}`;
    const values = samples.map(([value, labels = {}, suffix = ""]) => ({ value, labels, metricName: name + suffix }));
    // The library's own histogram cannot take counts that are kept elsewhere.
    if (values.length > 0)
      registry.registerMetric({ name, get: async () => ({ name, help, type, values }) } as unknown as Metric);
  };
  const gauge = (name: string, help: string, value: number | Sample[]): void =>
    add("gauge", name, help, typeof value === "number" ? [[value]] : value);
  const { disks, groups, members = [], migrations, totals } = status;
  const ofDisks = (amountOf: (disk: Status["disks"][number]) => number | boolean): Sample[] =>
    disks.map((disk) => [Number(amountOf(disk)), { disk: disk.path }]);
  const ofMembers = (amountOf: (member: MemberStatus) => number | boolean | null): Sample[] =>
    members.flatMap((member) => known(amountOf(member), { member: member.url }));
  const { user, system } = process.cpuUsage();

  gauge("build_info", "The release.", [[1, { version }]]);
  gauge("process_resident_memory_bytes", "Resident memory.", process.memoryUsage.rss());
  gauge("process_start_time_seconds", "When the process started.", Math.round(performance.timeOrigin / 1000));
  add("counter", "process_cpu_seconds_total", "User and system time.", [[(user + system) / 1e6]]);
  add(
    "counter",
    "requests_total",
    "Clients' requests.",
    traffic.flatMap(({ api, kind, answers }) =>
      Object.entries(answers).map(([code, count]): Sample => [count, { api, kind, code }]),
    ),
  );
  add("histogram", "request_duration_seconds", "Time until the answer begins.", traffic.flatMap(histogramOf));
  gauge(
    "health",
    "The verdict on the whole cluster: 1 for the present state.",
    countsBy([status], "state", ["healthy", "degraded", "failing"], ({ health }) => health),
  );
  gauge("cluster_blobs", "Blobs in the whole cluster, each counted once.", totals.blobs);
  gauge("cluster_bytes", "Bytes in the whole cluster, counting one copy of each blob.", totals.bytes);
  gauge("cluster_capacity_bytes", "The size of all members' disks.", totals.capacity_bytes);
  gauge("cluster_free_bytes", "Free space on all members' disks.", totals.free_bytes);
  gauge("cluster_totals_complete", "Whether every member and group is in the totals.", Number(totals.complete));
  const ofBuckets = (field: Exclude<keyof Status["buckets"][number], "name">): Sample[] =>
    status.buckets.flatMap((bucket) => known(bucket[field], { bucket: bucket.name }));
  gauge("bucket_blobs", "The bucket's blobs in the whole cluster, each counted once.", ofBuckets("blobs"));
  gauge("bucket_bytes", "The sum of the sizes of the bucket's blobs.", ofBuckets("bytes"));
  gauge("bucket_quota_blobs", "How many blobs the bucket may hold.", ofBuckets("quota_blobs"));
  gauge("bucket_quota_bytes", "How many bytes the bucket may hold.", ofBuckets("quota_bytes"));
  gauge("bucket_usage_complete", "Whether every group is in the buckets' figures.", Number(!status.usage_incomplete));
  gauge("notices", "What hayloft status lists as worth knowing.", status.notices.length);
  gauge("problems", "What hayloft status lists as wrong.", status.problems.length);
  gauge("blobs", "Blobs on this host.", [
    [status.hot_blobs, { tier: "hot" }],
    [status.merged_blobs, { tier: "merged" }],
    [status.warm_blobs, { tier: "warm" }],
  ]);
  gauge("stored_bytes", "Bytes that this host's blobs take on disk.", [
    [status.volume_bytes, { tier: "hot" }],
    [status.merged_bytes, { tier: "merged" }],
    [status.shard_bytes, { tier: "warm" }],
  ]);
  if (status.replication_factor !== null)
    gauge("replication_factor", "Bytes of all copies, shards and keys, per byte stored.", status.replication_factor);
  gauge(
    "warm_versions",
    "Warm versions, by how many more hosts or disks they can lose.",
    countsBy(
      status.warm_versions,
      "spare_failures",
      [...new Set([-1, 0, ...status.warm_versions.map((version) => version.spare_failures)])].map(String),
      (version) => String(version.spare_failures),
    ),
  );
  add("counter", "warm_rebuilt_reads_total", "Ranges that were rebuilt from other shards for a read.", [
    [status.warm_rebuilt_reads, {}],
  ]);
  gauge("hot_deletes", "Deletes that wait for a merge.", status.hot_deletes);
  gauge("volume_live_bytes", "The part of the hot tier that is not dead.", status.volume_live_bytes);
  gauge("index_bytes", "RAM of the layered indexes and filters.", status.index_bytes);
  gauge(
    "disk_up",
    "Whether the disk is in use.",
    ofDisks(({ state }) => ["ok", "full", "stalled", "refusing", "read-only"].includes(state)),
  );
  gauge(
    "disk_writable",
    "Whether the disk takes new blobs.",
    ofDisks(({ state }) => state === "ok"),
  );
  gauge(
    "disk_capacity_bytes",
    "The size of the disk's filesystem.",
    ofDisks((disk) => disk.capacity_bytes),
  );
  gauge(
    "disk_free_bytes",
    "Free space, the reserve included.",
    ofDisks((disk) => disk.free_bytes),
  );
  gauge(
    "disk_reserve_bytes",
    "Space kept free for deletes and merges.",
    ofDisks((disk) => disk.reserve_bytes),
  );
  gauge(
    "disk_groups",
    "Groups stored on the disk.",
    ofDisks((disk) => disk.groups),
  );
  gauge(
    "groups",
    "Groups by the health of this host's copy.",
    countsBy(groups, "health", ["ok", "damaged", "down"], (group) => group.health),
  );
  const states = status.members ? ["ok", "lagging", "unreachable", "refilling", "damaged", "no majority"] : [];
  gauge(
    "replicated_groups",
    "Groups by the state of their worst replica.",
    countsBy(groups, "state", states, (group) => group.state),
  );
  gauge(
    "member_up",
    "Whether the member answers this host.",
    ofMembers(({ state }) => ["self", "up", "stalled"].includes(state)),
  );
  const isStalledHere = disks.some(({ state }) => state === "stalled");
  gauge(
    "member_stalled",
    "Whether the member answers, but a sync of one of its disks does not end.",
    ofMembers(({ state }) => state === "stalled" || (state === "self" && isStalledHere)),
  );
  gauge(
    "member_clock_offset_seconds",
    "How far the member's clock is ahead of the cluster's time.",
    ofMembers(({ clock_offset_ms: offsetMs }) => offsetMs && offsetMs / 1000),
  );
  gauge(
    "member_info",
    "The member's release.",
    members.flatMap(({ url, release }) => known(release ? 1 : null, { member: url, release: release ?? "" })),
  );
  gauge(
    "member_groups",
    "Groups that the member holds, by its mode.",
    members.flatMap(({ url, mode, groups: count }): Sample[] => (mode ? [[count ?? 0, { member: url, mode }]] : [])),
  );
  add(
    "counter",
    "site_bytes_total",
    "Bytes of messages between this host and the hosts of another site.",
    siteBytes.map(({ bytes, ...labels }) => [bytes, labels]),
  );
  if (status.directory) {
    gauge("directory_up", "Whether etcd answers this host.", Number(status.directory.reachable));
    gauge("directory_writable", "Whether etcd takes changes.", Number(status.directory.writable));
    gauge("directory_epoch", "The epoch of this host's map.", status.directory.epoch);
    gauge("groups_moving", "Groups on their way between hosts.", groups.filter(({ moving }) => moving).length);
  }
  gauge(
    "jobs_running",
    "Long jobs under way.",
    countsBy(status.jobs, "kind", [...jobs.ended.keys()], (job) => job.kind),
  );
  // If several jobs of one kind are running, report the one with the most time left.
  const slowest = new Map(
    status.jobs.toSorted((a, b) => (a.seconds_left ?? -1) - (b.seconds_left ?? -1)).map((job) => [job.kind, job]),
  );
  gauge(
    "job_progress_ratio",
    "How much of this host's job is done.",
    [...slowest].flatMap(([kind, { percent }]) => known(percent && percent / 100, { kind })),
  );
  gauge(
    "job_remaining_seconds",
    "Estimated time left for this host's job.",
    [...slowest].flatMap(([kind, job]) => known(job.seconds_left, { kind })),
  );
  add(
    "counter",
    "jobs_total",
    "Long jobs that have ended.",
    [...jobs.ended].flatMap(([kind, counts]) =>
      Object.entries(counts).map(([outcome, count]): Sample => [count, { kind, outcome }]),
    ),
  );
  gauge(
    "migration_done",
    "Whether the old tree has been moved in.",
    migrations.map(({ bucket, state }) => [Number(state === "done"), { bucket }]),
  );
  gauge(
    "migration_moved_bytes",
    "Bytes moved in from the old tree.",
    migrations.map(({ bucket, moved_bytes }) => [moved_bytes, { bucket }]),
  );
  gauge(
    "migration_progress_ratio",
    "The share of the old tree's files that have been dealt with.",
    migrations.flatMap(({ bucket, percent }) => known(percent && percent / 100, { bucket })),
  );
  gauge(
    "migration_remaining_seconds",
    "An estimate of the time that the move still needs.",
    migrations.flatMap(({ bucket, seconds_left }) => known(seconds_left, { bucket })),
  );
  add("counter", "log_lines_dropped_total", "Log lines that nobody has read in time, or that could not be written.", [
    [droppedLogLines()],
  ]);
  return { status: 200, headers: { "content-type": registry.contentType }, body: await registry.metrics() };
}
