// Standard soft-DTW of several pairs of series at once, with one pair in each lane of a vector.
//
// Lanes never exchange values, so this takes far fewer instructions than a strip. It goes through a few rows at a
// time from left to right, and keeps the cells on their left in registers.
#pragma once

#include "dtw_extent.h"
#include "dtw_lane_cells.h"
#include "dtw_lane_series.h"

namespace {

// Offsets into the scratch memory, in vectors.
template <class T>
struct LaneLayout {
  static constexpr int kMostRows = 6;  // The most rows that are solved together.
  int64_t y, bounds, above, x_grad, y_grad, alignment, shares;

  LaneLayout(int64_t rows, int64_t columns, int64_t features, bool gradients) {
    y = LaneSeries<T>::Vectors(rows, features);
    bounds = y + LaneSeries<T>::Vectors(columns, features);
    above = bounds + 4 * rows;
    x_grad = above + 2 * (columns + 1);
    y_grad = x_grad + gradients * rows * features;
    alignment = y_grad + gradients * columns * features;
    shares = alignment + gradients * kMostRows * columns;
  }
};

template <class T, class Cells>
class LaneSolver {
  using S = Simd<T>;
  using V = typename S::V;
  using Mask = typename S::Mask;
  using Cell = typename Cells::Cell;
  static constexpr int W = S::W, kRows = Cells::kRows;

  // The columns of one row. A lane may use [start, stop), some lane may use [begin, end), and all lanes may use
  // [inner_begin, inner_end).
  struct Bounds {
    Mask start, stop;
    int32_t begin, end, inner_begin, inner_end;
    int32_t together;  // The size of the group of rows that are solved together, in the group's first row. Else 0.
    bool is_last;      // Whether this is the last row of any lane.
  };
  static_assert(sizeof(Bounds) <= 4 * sizeof(V) && kRows <= LaneLayout<T>::kMostRows);

 public:
  LaneSolver(const LaneLayout<T>& layout, int64_t features, T gamma, void* scratch)
      : x(static_cast<V*>(scratch), features), y(static_cast<V*>(scratch) + layout.y, features), layout_(layout),
        features_(features), gamma_(gamma), memory_(static_cast<V*>(scratch)),
        bounds_(reinterpret_cast<Bounds*>(memory_ + layout.bounds)),
        above_(reinterpret_cast<Cell*>(memory_ + layout.above) + 1) {}

  LaneSeries<T> x, y;

  // Sets each lane's size, and returns the number of vectors of cells that solving them takes.
  WETAS_APART int64_t Shape(const Extent (&extents)[W]) {
    rows_ = columns_ = 0;
    for (int lane = 0; lane < W; ++lane) {
      extents_[lane] = extents[lane];
      rows_ = Max(rows_, extents[lane].rows), columns_ = Max(columns_, extents[lane].columns);
    }
    for (int64_t row = 0; row < rows_; ++row) bounds_[row] = BoundsOf(row);
    int64_t steps = 0;
    for (int64_t top = 0; top < rows_; top += bounds_[top].together) {
      int count = 1;
      while (count < kRows && !bounds_[top + count - 1].is_last) ++count;
      count = bounds_[top].together = count == kRows ? kRows : count >= kRows / 2 ? kRows / 2 : 1;
      steps += count * (bounds_[top + count - 1].end - bounds_[top].begin);
    }
    return steps;
  }

  // Whether the loaded series are finite, and near enough to each other for the cells' arithmetic.
  WETAS_APART bool IsInRange() const {
    V largest{};
    for (int64_t d = 0; d < features_; ++d) {
      const V gap = Max(x.high[d] - y.low[d], y.high[d] - x.low[d]) + x.high[d] * 0;
      largest += gap * gap;
    }
    const T limit = Min(Cells::kLargestCost, Cells::kLargestTotal / (rows_ + columns_));
    const Mask fits = largest * -Cells::Scale(gamma_) < limit;
    for (int lane = 0; lane < W; ++lane)
      if (!fits[lane]) return false;
    return true;
  }

  // Runs the forward pass, and writes each lane's value. With `kKeep` it keeps the shares, and the scratch memory must
  // have room for two vectors for each step that Shape counted.
  template <bool kKeep>
  WETAS_APART void Forward(T (&values)[W]) {
    shares_ = memory_ + layout_.shares;
    for (int64_t column = 0; column < columns_; ++column) above_[column] = Cells::Nothing();
    above_[-1] = Cells::Entry();
    for (int64_t top = 0, normalised = 0; top < rows_;) {
      const int count = bounds_[top].together;
      if (count == 1) Advance<1, false, kKeep>(top);
      else if (count < kRows) Advance<kRows / 2, false, kKeep>(top);
      else if (features_ == 1) Advance<kRows, true, kKeep>(top);
      else Advance<kRows, false, kKeep>(top);
      top += count;
      const Bounds& last = bounds_[top - 1];
      for (int lane = 0; last.is_last && lane < W; ++lane)
        if (extents_[lane].rows == top) values[lane] = Cells::Value(above_[extents_[lane].columns - 1], lane, gamma_);
      if (top + kRows - normalised <= Cells::kTile) continue;
      for (int64_t column = bounds_[top - count].begin; column < last.end; ++column)
        above_[column] = Cells::Normalised(above_[column]);
      normalised = top;
    }
  }

  // Runs the backward pass, after Forward<true>. The gradients lack a factor of 2, which WriteGradients applies.
  WETAS_APART void Backward() {
    V* const arriving = reinterpret_cast<V*>(above_ - 1) + 1;  // The probability that a cell gets from below.
    for (int64_t column = -1; column < columns_; ++column) arriving[column] = V{};
    for (int64_t k = 0; k < columns_ * features_; ++k) memory_[layout_.y_grad + k] = V{};
    for (int64_t stop = rows_, top; stop > 0; stop = top) {
      for (top = stop - 1; !bounds_[top].together;) --top;
      for (int lane = 0; bounds_[stop - 1].is_last && lane < W; ++lane)
        if (extents_[lane].rows == stop) arriving[extents_[lane].columns - 1][lane] = 1;
      if (stop - top == 1) Retreat<1>(top, arriving);
      else if (stop - top < kRows) Retreat<kRows / 2>(top, arriving);
      else Retreat<kRows>(top, arriving);
    }
  }

  // Writes one lane's gradients into arrays of `rows` and `columns` points, with zeros past the lane's own lengths.
  WETAS_APART void WriteGradients(int lane, T* x_grad, int64_t rows, T* y_grad, int64_t columns) const {
    auto write = [&](T* target, int64_t offset, int64_t used, int64_t points) {
      for (int64_t k = 0; k < used * features_; ++k) target[k] = 2 * memory_[offset + k][lane];
      Fill<T>(target + used * features_, (points - used) * features_, 0);
    };
    write(x_grad, layout_.x_grad, extents_[lane].rows, rows);
    write(y_grad, layout_.y_grad, extents_[lane].columns, columns);
  }

 private:
  // Without a band, a short lane may run on past its last column, since nothing flows back from there.
  Bounds BoundsOf(int64_t row) const {
    Bounds bounds{Mask{}, Mask{}, int32_t(columns_), row ? bounds_[row - 1].end : 0, 0, int32_t(columns_), 0, false};
    int32_t start = 0, stop = 0;
    for (int lane = 0; lane < W; ++lane) {
      const Extent& extent = extents_[lane];
      if (row >= extent.rows) continue;
      if (lane == 0 || !(extent == extents_[lane - 1])) start = extent.Start(row), stop = extent.Stop(row);
      bounds.start[lane] = start, bounds.stop[lane] = stop;
      bounds.begin = Min(bounds.begin, start), bounds.end = Max(bounds.end, stop);
      bounds.inner_begin = Max(bounds.inner_begin, start);
      if (stop < extent.columns) bounds.inner_end = Min(bounds.inner_end, stop);
      bounds.is_last |= row == extent.rows - 1;
    }
    return bounds;
  }

  // Solves kCount rows from `top` on. `above_` holds the row above them at the start, and their last row at the end.
  template <int kCount, bool kOneFeature, bool kKeep>
  WETAS_APART void Advance(int64_t top) {
    const Bounds* const bounds = bounds_ + top;
    const int64_t features = kOneFeature ? 1 : features_, begin = bounds[0].begin, end = bounds[kCount - 1].end;
    int64_t inner_begin = begin, inner_end = end;
    for (int r = 0; r < kCount; ++r) {
      inner_begin = Max<int64_t>(inner_begin, bounds[r].inner_begin);
      inner_end = Min<int64_t>(inner_end, bounds[r].inner_end);
    }
    const V *__restrict const xs = x.values + top * features, *__restrict const ys = y.values;
    const V scale = S::Splat(Cells::Scale(gamma_));
    Cell* __restrict const above = above_;
    V* __restrict shares = shares_;
    Cell corner = above[begin - 1], left[kCount];
    above[begin - 1] = Cells::Nothing();
    WETAS_UNROLL for (Cell& cell : left) cell = Cells::Nothing();

    auto weigh = [&](int64_t column, Cell (&own)[kCount]) WETAS_INLINED {
      V cost[kCount];
      WETAS_UNROLL for (int r = 0; r < kCount; ++r) {
        const V difference = ys[column * features] - xs[r * features];
        cost[r] = difference * difference;
      }
      for (int64_t d = 1; d < features; ++d) {
        WETAS_UNROLL for (int r = 0; r < kCount; ++r) {
          const V difference = ys[column * features + d] - xs[r * features + d];
          cost[r] += difference * difference;
        }
      }
      WETAS_UNROLL for (int r = 0; r < kCount; ++r) own[r] = Cells::Own(cost[r], scale);
    };
    auto run = [&](int64_t first, int64_t stop, auto is_edge) WETAS_INLINED {
      constexpr bool kAhead = Cells::kWeighsAhead;
      Cell tile[kAhead ? Cells::kTile : 1][kCount];
      for (int64_t column = first; kAhead && column < stop; ++column) weigh(column, tile[column - first]);
      for (int64_t column = first; column < stop; ++column) {
        Cell(&own)[kCount] = tile[kAhead ? column - first : 0];
        if constexpr (!kAhead) weigh(column, own);
        Cell diagonal = corner, up = corner = above[column];
        WETAS_UNROLL for (int r = 0; r < kCount; ++r) {
          up = Cells::template Next<kKeep>(own[r], left[r], diagonal, up, shares);
          const auto at = typename S::Int(column);
          if constexpr (is_edge) up = Cells::Within((bounds[r].start <= at) & (at < bounds[r].stop), up);
          if constexpr (kKeep) shares += 2;
          diagonal = left[r], left[r] = up;
        }
        above[column] = up;
      }
    };
    for (int64_t column = begin, stop; column < end; column = stop) {
      const bool is_inner = inner_begin <= column && column < inner_end;
      stop = Min(column + Cells::kTile, is_inner ? inner_end : column < inner_begin ? Min(inner_begin, end) : end);
      if (is_inner) run(column, stop, std::false_type{}); else run(column, stop, std::true_type{});
      corner = Cells::Normalised(corner);
      WETAS_UNROLL for (Cell& cell : left) cell = Cells::Normalised(cell);
    }
    shares_ = shares;
  }

  // Sends the probability of each cell in kCount rows to its predecessors, and adds the cell's part of the gradients.
  template <int kCount>
  WETAS_APART void Retreat(int64_t top, V* __restrict arriving) {
    const int64_t begin = bounds_[top].begin, end = bounds_[top + kCount - 1].end, features = features_;
    V* __restrict const alignment = memory_ + layout_.alignment;
    const V* __restrict shares = shares_;
    // The probabilities that flow into the next column to the left: into each of these rows, and into the row above.
    V sideways[kCount] = {}, corner{};
    for (int64_t column = end - 1; column >= begin; --column) {
      V upward = arriving[column];
      shares -= 2 * kCount;
      WETAS_UNROLL for (int r = kCount - 1; r >= 0; --r) {
        const V here = alignment[column * kCount + r] = sideways[r] + upward;
        const V by_diagonal = shares[2 * r], by_up = shares[2 * r + 1];
        sideways[r] = here * S::Larger(V{}, 1 - by_diagonal - by_up);
        if (r + 1 < kCount) sideways[r] += alignment[column * kCount + r + 1] * shares[2 * r + 2];
        upward = here * by_up;
      }
      arriving[column] = upward + corner, corner = alignment[column * kCount] * shares[0];
    }
    arriving[begin - 1] = corner, shares_ -= 2 * kCount * (end - begin);

    V *__restrict const x_grad = memory_ + layout_.x_grad, *__restrict const y_grad = memory_ + layout_.y_grad;
    for (int64_t d = 0; d < features; ++d) {
      V total[kCount] = {}, point[kCount];
      WETAS_UNROLL for (int r = 0; r < kCount; ++r) point[r] = x.values[(top + r) * features + d];
      for (int64_t column = begin; column < end; ++column) {
        const V other = y.values[column * features + d];
        V pull = y_grad[column * features + d];
        WETAS_UNROLL for (int r = 0; r < kCount; ++r) {
          const V difference = point[r] - other, weight = alignment[column * kCount + r];
          total[r] += weight * difference, pull -= weight * difference;
        }
        y_grad[column * features + d] = pull;
      }
      WETAS_UNROLL for (int r = 0; r < kCount; ++r) x_grad[(top + r) * features + d] = total[r];
    }
  }

  const LaneLayout<T> layout_;
  const int64_t features_;
  const T gamma_;
  V* const memory_;
  Bounds* const bounds_;
  Cell* const above_;  // The last row that was solved. It also has a column -1.
  V* shares_;          // A stack: the forward pass pushes each cell's shares, and the backward pass pops them.
  Extent extents_[W];
  int64_t rows_, columns_;  // The most rows and the most columns of any lane.
};

}  // namespace
