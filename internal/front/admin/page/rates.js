// Turns the counters of successive views into rates and latencies.

export const historyLength = 60;
const smoothing = 3; // views that a figure looks back over

export class Rates {
  #samples = []; // the counters of the last few views
  history = []; // the figures of all rings together, from each view to the next

  add({ Started, Uptime, Bounds, Rings, Partitions = [] }) {
    const rings = new Map(Rings.filter((ring) => ring.Observed).map((ring) => [ring.ID, ring.Counters]));
    const sample = { Started, Uptime, Bounds, rings, loads: new Map(Partitions.map((p) => [p.Name, p.Load])) };
    // Counters start again with the node, and with a ring that it rejoins.
    const last = this.#samples.at(-1);
    const fell = ([id, counters]) => counters.Instances < (last.rings.get(id)?.Instances ?? 0);
    if (!last || last.Started !== Started || [...rings].some(fell)) {
      [this.#samples, this.history] = [[sample], []];
      return;
    }
    this.#samples = [...this.#samples.slice(-smoothing), sample];
    this.history = [...this.history.slice(1 - historyLength), between(last, sample, [...rings.keys()])];
  }

  // now returns the current figures of some rings together.
  now(ids) {
    return between(this.#samples[0], this.#samples.at(-1), ids);
  }

  // load returns the rates of this node's replica of a partition. They are NaN if it has none.
  load(name) {
    const from = this.#samples[0], to = this.#samples.at(-1);
    const rate = (key) => {
      const grown = to.loads.get(name)?.[key] - from.loads.get(name)?.[key];
      return grown >= 0 ? grown / (to.Uptime - from.Uptime) : NaN;
    };
    return { writes: rate("Writes"), reads: rate("Reads") };
  }
}

function between(from, to, ids) {
  const pairs = ids.map((id) => [from.rings.get(id), to.rings.get(id)]).filter(([a, b]) => a && b);
  const grown = (get) => pairs.reduce((sum, [a, b]) => sum + get(b) - get(a), 0);
  const seconds = pairs.length > 0 ? to.Uptime - from.Uptime : NaN;
  const buckets = [...to.Bounds, Infinity].map((_, i) => grown((c) => c.Latency.Counts[i]));
  return {
    messages: grown((c) => c.Messages) / seconds,
    bytes: grown((c) => c.Bytes) / seconds,
    median: quantile(0.5, buckets, to.Bounds),
    tail: quantile(0.99, buckets, to.Bounds),
  };
}

// quantile interpolates within a bucket, as Prometheus does. Without samples it is NaN.
function quantile(q, buckets, bounds) {
  let rank = q * buckets.reduce((a, b) => a + b);
  for (const [i, n] of buckets.entries()) {
    if (n > 0 && rank <= n) {
      const low = bounds[i - 1] ?? 0;
      return low + ((bounds[i] ?? low) - low) * (rank / n);
    }
    rank -= n;
  }
  return NaN;
}
