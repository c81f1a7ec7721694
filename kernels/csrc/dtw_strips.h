// Solves soft-DTW strip by strip: down the matrix for the value, and back up for the alignment or the path.
//
// With two moves, several examples stack into one tall matrix, so short labels still fill the lanes.
#pragma once

#include "dtw_extent.h"
#include "dtw_path.h"
#include "dtw_series.h"
#include "dtw_sweep.h"

namespace {

// Offsets into the scratch memory, in elements.
template <class T>
struct Layout {
  static constexpr int W = Simd<T>::W;
  int64_t border, series, seeds, kept, total;

  // `count` examples of this extent are stacked.
  Layout(const DtwBatch<T>& batch, Extent extent, int64_t count) {
    extent.rows *= count;
    const bool backward = batch.alignment || batch.x_grad;
    border = RoundUp(extent.columns, W) + 3 * W;
    series = 4 * border;
    seeds = series + (batch.features ? SeriesCost<T>::Elements(extent.columns, batch.features) : 0);
    kept = seeds + RoundUp(extent.rows, W);
    total = kept + (backward ? extent.StripSteps(W) * W * (batch.standard ? 2 : 1) : 0);
    if (batch.path) total += extent.StripSteps(W) + RoundUp(extent.rows, W);  // Each strip may end on part of a tile.
  }
};

template <class T, bool kStandard, bool kHard>
class StripSolver {
  using Sweeper = Sweep<T, kStandard, kHard>;
  using V = typename Sweeper::V;
  static constexpr int W = Sweeper::W;

 public:
  StripSolver(const DtwBatch<T>& batch, int64_t first, int64_t count, T* scratch)
      : batch_(batch), first_(first), count_(count), extent_(batch, first), layout_(batch, extent_, count),
        scratch_(scratch), rows_(extent_.rows), columns_(extent_.columns),
        series_(batch.x + first * batch.rows * batch.features, batch.y + first * batch.columns * batch.features,
                columns_, batch.features, scratch + layout_.series),
        seeds_(reinterpret_cast<V*>(scratch + layout_.seeds)),
        kept_(reinterpret_cast<V*>(scratch + layout_.kept)) {}

  void Solve() {
    if constexpr (kHard)
      if (batch_.path) return Forward<Keep::kMoves>(), WalkBack();
    if (!batch_.alignment && !batch_.x_grad) return Forward<Keep::kNothing>();
    Forward<Keep::kShares>();
    Backward();
  }

 private:
  T* BorderRow(int index) const { return scratch_ + index * layout_.border + W; }

  // Fills the part of a border that the strip at `top` and its two neighbours use.
  WETAS_APART void Reset(T* border, int64_t top, T value) const {
    const int64_t begin = extent_.Start(Min(Max<int64_t>(top - W, 0), rows_ - 1)) - W;
    const int64_t end = (count_ > 1 ? columns_ : extent_.Stop(Min(top + 2 * W, rows_) - 1)) + 2 * W;
    Fill(border + begin, end - begin, value);
  }

  // With open ends the first and the last row are a frame. They cost nothing, and give the series no gradient.
  void ClearFrame(const Strip<T>& strip, int64_t top) const {
    if (batch_.open && top == 0) Fill<T>(series_.Row(0), columns_, 0);
    if (batch_.open && top + strip.used == rows_) Fill<T>(series_.Row(strip.used - 1), columns_, 0);
  }

  WETAS_APART Strip<T> MakeStrip(int64_t top) const {
    Strip<T> strip;
    strip.used = Min<int64_t>(W, rows_ * count_ - top);
    strip.begin = columns_, strip.end = 0, strip.inner_begin = 0, strip.inner_end = columns_;
    strip.continues = (top + strip.used) % rows_ != 0;
    for (int i = 0, place = top % rows_; i < W; ++i, place = place + 1 == rows_ ? 0 : place + 1) {
      const bool used = i < strip.used;
      strip.start[i] = used ? extent_.Start(place) : 0;
      strip.stop[i] = used ? extent_.Stop(place) : 0;
      const int64_t offset = RowOffset(batch_, first_, top + (used ? i : 0), strip.start[used ? i : 0]);
      strip.cost[i] = batch_.features ? series_.Row(i) : batch_.cost + offset;
      strip.alignment[i] = batch_.alignment ? batch_.alignment + offset : series_.Row(i);
      strip.is_top[i] = !used || place == 0 ? -1 : 0;
      strip.lag[i] = i == 0 || strip.is_top[i] ? 0 : strip.lag[i - 1] + 1;
      const int64_t first = strip.start[i] + strip.lag[i], last = strip.stop[i] + strip.lag[i] - 1;
      strip.last[i] = last;
      if (!used) continue;
      strip.begin = Min(strip.begin, first), strip.end = Max(strip.end, last + 1);
      strip.inner_begin = Max(strip.inner_begin, first), strip.inner_end = Min(strip.inner_end, last);
    }
    // The hardware prefetcher cannot follow up to sixteen short rows at once, so the sweep prefetches the next strip,
    // one cache line in each step. The last strip does not: past the end of the batch, each fetch would cost a walk of
    // the page tables.
    const bool is_last = batch_.features || first_ * batch_.rows + top + W >= batch_.size * batch_.rows;
    strip.prefetch_read = strip.cost[0] + (is_last ? 0 : W * batch_.columns);
    strip.prefetch_write = strip.alignment[0];
    return strip;
  }

  template <Keep kKeep>
  void Forward() {
    const double gamma = batch_.gamma[first_];
    const T scale = Sweeper::Cells::ScaleFor(gamma);
    Border<T> above{BorderRow(0), BorderRow(1)}, below{BorderRow(2), BorderRow(3)};
    Reset(above.mantissa, 0, 1), Reset(above.exponent, 0, kForbidden<T>);
    for (int64_t top = 0; top < rows_ * count_; top += W) {
      const Strip<T> strip = MakeStrip(top);
      if (batch_.features) series_.WriteCosts(strip, top), ClearFrame(strip, top);
      if (strip.continues) Reset(below.mantissa, top, 1), Reset(below.exponent, top, kForbidden<T>);
      const auto last = Sweeper::template Forward<kKeep>(strip, scale, above, below, kept_);
      kept_ += Sweeper::KeptVectors(strip, kKeep);
      V seed{};
      for (int64_t i = rows_ - 1 - top % rows_; i < strip.used; i += rows_)
        seed[i] = Sweeper::Cells::Conclude(last.mantissa[i], last.exponent[i], gamma,
                                           batch_.value + first_ + (top + i) / rows_);
      seeds_[top / W] = seed;
      const Border<T> filled = below;
      if (strip.continues) below = above, above = filled;
    }
  }

  void Backward() {
    const int64_t features = batch_.features, columns = batch_.columns;
    T* x_grad = batch_.x_grad + first_ * batch_.rows * features;
    T *from_below = BorderRow(0), *to_above = BorderRow(1);
    const int64_t last_top = (rows_ * count_ - 1) / W * W;
    Reset(from_below, last_top, 0);
    for (int64_t top = last_top; top >= 0; top -= W) {
      const Strip<T> strip = MakeStrip(top);
      kept_ -= Sweeper::KeptVectors(strip, Keep::kShares);
      if (top > 0) Reset(to_above, top, 0);
      if (features) series_.ClearAlignment(strip);
      Sweeper::Backward(strip, seeds_[top / W], from_below, to_above, kept_);
      if (features) ClearFrame(strip, top), series_.AddGradients(strip, top, x_grad);
      T* const filled = to_above;
      to_above = from_below, from_below = filled;
    }
    if (!features) return;
    T* y_grad = batch_.y_grad + first_ * columns * features;
    series_.WriteYGradient(y_grad);
    Fill<T>(x_grad + rows_ * features, (batch_.rows - rows_) * features, 0);
    Fill<T>(y_grad + columns_ * features, (columns - columns_) * features, 0);
  }

  // Follows the kept moves from each example's last cell to its first.
  void WalkBack() {
    PathWriter path;
    int64_t column = 0;
    for (int64_t top = (rows_ * count_ - 1) / W * W; top >= 0; top -= W) {
      const Strip<T> strip = MakeStrip(top);
      kept_ -= Sweeper::KeptVectors(strip, Keep::kMoves);
      for (int lane = strip.used - 1; lane >= 0; --lane) {
        const int64_t example = first_ + (top + lane) / rows_, row = (top + lane) % rows_;
        if (row == rows_ - 1) {
          path = PathWriter(batch_.path + example * batch_.path_room, batch_.path_room, extent_);
          column = columns_ - 1;
          if (seeds_[top / W][lane] != 1) path.Abandon();
        }
        for (Move move = kFromLeft; move == kFromLeft && path.Visit(row, column); column -= move != kFromAbove)
          move = Sweeper::KeptMove(strip, kept_, lane, column);
        if (row == 0) path.Finish();
      }
    }
  }

  const DtwBatch<T>& batch_;
  const int64_t first_, count_;
  const Extent extent_;
  const Layout<T> layout_;
  T* const scratch_;
  const int64_t rows_, columns_;
  const SeriesCost<T> series_;
  V* const seeds_;
  V* kept_;  // A stack: the forward pass pushes each strip's shares or moves, and the way back pops them.
};

}  // namespace
