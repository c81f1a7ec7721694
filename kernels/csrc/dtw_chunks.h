// Two-move soft-DTW of one example, vectorised along the series, so that any number of rows fills the lanes.
//
// The columns are cut into panels that stay in cache, and a panel into one chunk for each lane. Given the row above, a
// row is a linear recurrence in the weights of dtw_weight.h. So a first pass finds how each chunk transforms the weight
// that enters it, a scan across the lanes finds that weight for each chunk, and a second pass fills the cells. The
// backward pass does the same from the right.
#pragma once

#include "dtw_extent.h"
#include "dtw_weight.h"

namespace {

template <class T>
class ChunkSolver {
  using S = Simd<T>;
  using V = typename S::V;
  using Cells = Weights<T, false, false>;
  using Weight = typename Cells::Weight;
  static constexpr int W = S::W;
  static constexpr int kSteps = 64;  // The most columns in a chunk. A product of that many mantissas stays in range.
  static constexpr int64_t kPanel = W * kSteps;

 public:
  // Rounds the columns up so that every chunk consists of whole tiles of W steps.
  static int64_t Padded(int64_t columns) { return RoundUp(columns, W * W); }

  static int64_t Elements(const DtwBatch<T>& batch, const Extent& extent) {
    return RoundUp(2 * batch.rows, W) + (batch.alignment ? extent.rows * Padded(extent.columns) : 0);
  }

  ChunkSolver(const DtwBatch<T>& batch, int64_t example, T* scratch)
      : batch_(batch), example_(example), extent_(batch, example), rows_(extent_.rows), columns_(extent_.columns),
        scale_(Cells::ScaleFor(batch.gamma[example])), edge_(reinterpret_cast<Pair*>(scratch)),
        shares_(reinterpret_cast<V*>(scratch + RoundUp(2 * batch.rows, W))) {}

  void Solve() {
    if (!batch_.alignment) return void(Forward<false>());
    Backward(Forward<true>());
  }

 private:
  // What a row carries from one panel to the next. In the forward pass that is a weight's mantissa and exponent. In the
  // backward pass it is the probabilities that flow to the left and to the row above.
  struct Pair { T first, second; };

  struct Panel {
    int64_t begin;
    int steps;
    int64_t Column(int lane, int step) const { return begin + lane * steps + step; }
  };

  // The effect of a stretch of a row: if the weight `left` enters it, the weight own + left * through leaves it.
  struct Summary { Weight own, through; };

  Panel PanelAt(int64_t begin) const { return {begin, int(Min(kPanel, Padded(columns_) - begin) / W)}; }
  int64_t Offset(int64_t row) const { return RowOffset(batch_, example_, row, extent_.Start(row)); }
  V* Shares(const Panel& panel, int64_t row) const { return shares_ + panel.begin / W * rows_ + row * panel.steps; }

  static WETAS_INLINE Weight Nothing() { return {S::Splat(1), S::Splat(kForbidden<T>)}; }
  static WETAS_INLINE Weight One() { return {S::Splat(1), V{}}; }
  static WETAS_INLINE Weight Times(Weight a, Weight b) { return {a.mantissa * b.mantissa, a.exponent + b.exponent}; }
  static WETAS_INLINE Weight Plus(Weight a, Weight b) { return Cells::template Join<false>(One(), a, b, b, nullptr); }

  template <int kLanes>
  static WETAS_INLINE Weight Shifted(Weight w, Weight fill) {
    return {S::template ShiftOn<kLanes>(w.mantissa, fill.mantissa),
            S::template ShiftOn<kLanes>(w.exponent, fill.exponent)};
  }

  // Combines each lane's summary with those of the lanes before it, and returns the weight that leaves each lane.
  template <int kLanes = 1>
  static WETAS_INLINE Weight ScanOn(Summary s) {
    s.own = Plus(s.own, Times(s.through, Shifted<kLanes>(s.own, Nothing())));
    if constexpr (2 * kLanes == W) return s.own;
    else return ScanOn<2 * kLanes>({s.own, Times(s.through, Shifted<kLanes>(s.through, One()))});
  }

  template <int kLanes = 1>
  static WETAS_INLINE V ScanBack(V own, V through) {
    own += through * S::template ShiftBack<kLanes>(own, V{});
    if constexpr (2 * kLanes == W) return own;
    else return ScanBack<2 * kLanes>(own, through * S::template ShiftBack<kLanes>(through, V{}));
  }

  // Runs the first pass, and returns the weight that enters each chunk. It also writes the costs' weights to `cells`.
  WETAS_INLINE Weight Summarise(const Panel& panel, int64_t row, const Weight* diagonal, Weight* cells) const {
    const T* const cost = batch_.cost + Offset(row);
    const int64_t start = extent_.Start(row), stop = extent_.Stop(row);
    const T scale = scale_;
    Summary sum{Nothing(), One()};
    for (int step = 0; step < panel.steps; step += W) {
      V tile[W];
      WETAS_UNROLL for (int i = 0; i < W; ++i) {
        const int64_t column = panel.Column(i, step);
        tile[i] = S::LoadRange(cost + column, start - column, stop - column, S::Splat(__builtin_inf()));
      }
      S::Transpose(tile);
      WETAS_UNROLL for (int k = 0; k < W; ++k) {
        const Weight cell = cells[step + k] = Cells::CellWeight(tile[k], scale);
        sum = {Cells::template Join<false>(cell, sum.own, diagonal[step + k], cell, nullptr), Times(sum.through, cell)};
      }
      sum.own = Cells::Normalised(sum.own);
    }
    const Weight left{S::Splat(edge_[row].first), S::Splat(edge_[row].second)};
    return Cells::Normalised(ScanOn({Shifted<1>(sum.own, left), Shifted<1>(Cells::Normalised(sum.through), One())}));
  }

  // Runs the forward pass, writes the value, and returns the seed. With `kKeep` it keeps the shares.
  template <bool kKeep>
  T Forward() {
    for (int64_t row = 0; row < rows_; ++row) edge_[row] = {1, row ? kForbidden<T> : 0};
    Weight cells[kSteps], diagonal[kSteps + 1];  // diagonal[k] is the row above, one column before step k.
    Panel panel{};
    for (int64_t begin = 0; begin < columns_; begin += kPanel) {
      panel = PanelAt(begin);
      for (int k = 0; k < panel.steps; ++k) diagonal[k] = Nothing();
      for (int64_t row = 0; row < rows_; ++row) {
        Weight current = Summarise(panel, row, diagonal, cells);
        V* const shares = Shares(panel, row);
        for (int step = 0; step < panel.steps; step += W) {
          for (int k = step; k < step + W; ++k) {
            const Weight above = diagonal[k];
            diagonal[k] = current;
            current = Cells::template Join<kKeep>(cells[k], current, above, above, shares + k);
          }
          current = Cells::Normalised(current);
        }
        diagonal[panel.steps] = current;
        if (begin == 0 && row == 0) diagonal[0].exponent[0] = kForbidden<T>;  // Only the first row starts a path.
        edge_[row] = {current.mantissa[W - 1], current.exponent[W - 1]};
      }
    }
    const int64_t last = columns_ - 1 - panel.begin, lane = last / panel.steps;
    const Weight end = Cells::Normalised(diagonal[last % panel.steps + 1]);
    return Cells::Conclude(end.mantissa[lane], end.exponent[lane], batch_.gamma[example_], batch_.value + example_);
  }

  void Backward(T seed) {
    for (int64_t row = 0; row < rows_; ++row) edge_[row] = {0, 0};
    V arriving[kSteps];  // The probability that each cell gets from the row below.
    for (int64_t begin = (columns_ - 1) / kPanel * kPanel; begin >= 0; begin -= kPanel) {
      const Panel panel = PanelAt(begin);
      for (int k = 0; k < panel.steps; ++k) arriving[k] = V{};
      const int64_t last = columns_ - 1 - begin;
      if (last < kPanel) arriving[last % panel.steps][last / panel.steps] = seed;
      for (int64_t row = rows_ - 1; row >= 0; --row) Retreat(panel, row, arriving);
    }
  }

  // Writes the row's alignment, and leaves in `arriving` what the row above gets.
  WETAS_INLINE void Retreat(const Panel& panel, int64_t row, V* arriving) {
    const V* const shares = Shares(panel, row);
    V here{}, leftward{}, through = S::Splat(1);  // `leftward` is a share of `here`.
    for (int k = panel.steps - 1; k >= 0; --k) {
      here = here * leftward + arriving[k];
      leftward = 1 - shares[k], through *= leftward;
    }
    const Pair right = edge_[row];
    here = ScanBack(S::PushBack(here * leftward, right.first), S::PushBack(through, 0)), leftward = S::Splat(1);

    T* const alignment = batch_.alignment + Offset(row);
    const int64_t start = extent_.Start(row), stop = extent_.Stop(row);
    V upward{};
    for (int step = panel.steps - W; step >= 0; step -= W) {
      V tile[W];
      WETAS_UNROLL for (int k = W - 1; k >= 0; --k) {
        tile[k] = here = here * leftward + arriving[step + k];
        arriving[step + k] = upward;
        leftward = 1 - shares[step + k], upward = here * shares[step + k];
      }
      S::Transpose(tile);
      WETAS_UNROLL for (int i = 0; i < W; ++i) {
        const int64_t column = panel.Column(i, step);
        S::StoreRange(alignment + column, start - column, stop - column, tile[i]);
      }
    }
    arriving[panel.steps - 1] = S::PushBack(upward, right.second);
    edge_[row] = {(here * leftward)[0], upward[0]};
  }

  const DtwBatch<T>& batch_;
  const int64_t example_;
  const Extent extent_;
  const int64_t rows_, columns_;
  const T scale_;
  Pair* const edge_;
  V* const shares_;
};

}  // namespace
