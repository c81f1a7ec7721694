// Compares each series of one collection with each of another, without copying them for every pair.
#pragma once

#include "dtw_batch.h"

namespace {

using wetas::DtwPairs;

// Returns a batch of one pair. The caller fills in its series, its size and the place for its value.
template <class T>
DtwBatch<T> BatchOfOne(const DtwPairs<T>& pairs) {
  DtwBatch<T> batch{1, pairs.x.points, pairs.y.points, pairs.features, pairs.standard, pairs.open};
  batch.gamma = &pairs.gamma;
  return batch;
}

template <class T>
bool AllowsLanes(const DtwPairs<T>& pairs) {
  return pairs.standard && !pairs.open && LaneCapacity(BatchOfOne(pairs)) > 0;
}

template <class T>
size_t PairsScratchBytes(const DtwPairs<T>& pairs) {
  const DtwBatch<T> batch = BatchOfOne(pairs);
  return (AllowsLanes(pairs) ? LanesOf(batch).shares * kVectorBytes : 0) + AloneBytes(batch, 0, 1);
}

// Loads one vector of y's series into the lanes, and compares them with each of x's series in turn.
template <class T, class Cells>
void SolvePairsWith(const DtwPairs<T>& pairs, int64_t x_first, int64_t x_stop, int64_t y_first, void* scratch) {
  constexpr int W = Simd<T>::W;
  const int count = Min<int64_t>(W, pairs.y.count - y_first);
  const bool allows_lanes = AllowsLanes(pairs);
  DtwBatch<T> one = BatchOfOne(pairs);
  void* const own_scratch = static_cast<char*>(scratch) + (allows_lanes ? LanesOf(one).shares * kVectorBytes : 0);
  LaneSolver<T, Cells> solver(LanesOf(one), pairs.features, pairs.gamma, scratch);
  const T* y[W];
  int64_t columns[W];
  for (int lane = 0; lane < W; ++lane) {
    const int64_t b = pairs.y.order[y_first + Min(lane, count - 1)];
    y[lane] = pairs.y.series + b * pairs.y.points * pairs.features, columns[lane] = pairs.y.lengths[b];
  }
  if (allows_lanes) solver.y.Load(y, columns);

  DtwSize sizes[W] = {};
  bool prefers_lanes = false;
  for (int64_t rank = x_first; rank < x_stop; ++rank) {
    const int64_t a = pairs.x.order[rank];
    if (pairs.x.lengths[a] != sizes[0].rows) {
      Extent extents[W];
      int64_t strip_steps = 0;
      for (int lane = 0; lane < W; ++lane) {
        sizes[lane] = {pairs.x.lengths[a], int32_t(columns[lane]), pairs.band};
        extents[lane] = Extent(sizes[lane], pairs.open);
        if (lane < count) strip_steps += extents[lane].StripSteps(W);
      }
      const double lane_step = LaneStep(pairs.gamma == 0, false, pairs.features);
      prefers_lanes = allows_lanes && solver.Shape(extents) * lane_step < strip_steps;
    }
    one.x = pairs.x.series + a * pairs.x.points * pairs.features;
    if (prefers_lanes) solver.x.Load(one.x, sizes[0].rows);
    const bool in_lanes = prefers_lanes && solver.IsInRange();
    T values[W];
    if (in_lanes) solver.template Forward<false>(values);
    for (int lane = pairs.symmetric ? Max<int64_t>(rank - y_first, 0) : 0; lane < count; ++lane) {
      one.y = y[lane], one.sizes = sizes + lane, one.value = values + lane;
      if (!in_lanes) SolveAlone(one, 0, 1, own_scratch);
      const int64_t b = pairs.y.order[y_first + lane];
      pairs.values[a * pairs.x.stride + b * pairs.y.stride] = values[lane];
      if (pairs.symmetric) pairs.values[b * pairs.x.stride + a * pairs.y.stride] = values[lane];
    }
  }
}

template <class T>
void SolvePairs(const DtwPairs<T>& pairs, int64_t x_first, int64_t x_stop, int64_t y_first, void* scratch) {
  const auto solve = pairs.gamma == 0 ? SolvePairsWith<T, HardCells<T>> : SolvePairsWith<T, SoftCells<T>>;
  solve(pairs, x_first, x_stop, y_first, scratch);
}

}  // namespace
