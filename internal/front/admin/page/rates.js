// Turns the counters of successive views into rates and latencies.

export const historyLength = 60;
const smoothing = 3; // views that a figure looks back over

export class Rates {
  #views = [];

  add(view) {
    // Counters start again with the node, and with a ring that it rejoins.
    const last = this.#views.at(-1);
    const fell = (ring) => ring.Counters.Instances < (counters(last, ring.ID)?.Instances ?? 0);
    if (last && (last.Started !== view.Started || view.Rings.some(fell))) this.#views = [];
    this.#views = [...this.#views.slice(-historyLength), view];
  }

  // now returns the current figures of some rings together.
  now(ids) {
    return between(this.#views.at(-1 - smoothing) ?? this.#views[0], this.#views.at(-1), ids);
  }

  // history returns their figures from each view to the next.
  history(ids) {
    return this.#views.slice(1).map((view, i) => between(this.#views[i], view, ids));
  }
}

const counters = (view, id) => view.Rings.find((ring) => ring.ID === id && ring.Observed)?.Counters;

function between(from, to, ids) {
  const pairs = ids.map((id) => [counters(from, id), counters(to, id)]).filter(([a, b]) => a && b);
  const grown = (get) => pairs.reduce((sum, [a, b]) => sum + get(b) - get(a), 0);
  const seconds = to.Uptime - from.Uptime;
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
