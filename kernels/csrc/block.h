// The CUDA kernel for soft-DTW. A block of threads solves one example, with one thread for each row of its cost.
//
// Thread i runs i columns behind thread 0, so a step covers an anti-diagonal, and the threads meet at a barrier after
// each step. An example with more rows than threads is solved in strips of rows, one after another. R is the soft
// minimum of the costs of all paths into a cell, and a move's share is the probability of arriving by that move. The
// same source runs on a GPU and, for the tests, on threads of the host.
#pragma once

#include <cmath>
#include <cstdint>

#if defined(__CUDACC__)
#define WETAS_DEVICE __device__ __forceinline__
#define WETAS_UNROLLED _Pragma("unroll")
#else
#define WETAS_DEVICE inline
#define WETAS_UNROLLED
#endif

struct CUstream_st;

namespace wetas {

constexpr int kMostThreads = 256;

// The arguments of one launch. Arrays are dense, with the batch first.
template <class T>
struct BlockBatch {
  int64_t size;
  int rows, columns, threads;
  bool standard;
  const T *gamma, *cost;
  const int32_t* bounds;  // [batch, rows, 2]: the columns [start, stop) that each row may use. Null allows all.
  T* value;
  T* border;     // [batch, columns]: scratch for the row between two strips.
  T* alignment;  // Null if only the value is wanted.
  T* shares;     // [batch, 2 for standard moves or else 1, rows, columns]: scratch for the alignment.
};

// Starts the kernel, and returns an error's text or null. block_cuda.cu and the tests' block_host.cc each implement it.
template <class T>
const char* Launch(const BlockBatch<T>& batch, CUstream_st* stream);

// One thread's part of solving one example. `Block` gives the thread's number as `lane`, and the barrier as `Sync()`.
template <class T, bool kStandard, class Block>
class BlockSolver {
  static constexpr T kForbidden = sizeof(T) == 4 ? T(1e30) : T(1e290);
  static constexpr T kNegligible = sizeof(T) == 4 ? 30 : 700;
  static constexpr int kKept = kStandard ? 2 : 1;
  // The inputs of this many steps are fetched together, so that their latencies overlap.
  static constexpr int kAhead = 8;

 public:
  // `exchange` is shared by the block, and holds two values for each thread.
  WETAS_DEVICE BlockSolver(const BlockBatch<T>& batch, int64_t example, Block block, T* exchange)
      : block_(block), lane_(block.lane), threads_(batch.threads), stride_(batch.columns), rows_(batch.rows),
        columns_(batch.columns), cells_(int64_t{batch.rows} * batch.columns), gamma_(batch.gamma[example]),
        rate_(gamma_ > 0 ? -1 / gamma_ : -1), cost_(batch.cost + example * cells_),
        bounds_(batch.bounds ? batch.bounds + example * batch.rows * 2 : nullptr), value_(batch.value + example),
        border_(batch.border + example * batch.columns),
        alignment_(batch.alignment ? batch.alignment + example * cells_ : nullptr),
        shares_(batch.alignment ? batch.shares + example * cells_ * kKept : nullptr), exchange_(exchange) {
    while (bounds_ && rows_ > 1 && bounds_[2 * rows_ - 1] == 0) --rows_;
    if (bounds_) columns_ = bounds_[2 * rows_ - 1];
  }

  WETAS_DEVICE void Solve() {
    if (alignment_ && bounds_)
      for (int64_t cell = lane_; cell < cells_; cell += threads_) alignment_[cell] = 0;
    const int last_top = (rows_ - 1) / threads_ * threads_;
    T total = 0;
    for (int top = 0; top <= last_top; top += threads_) total = Forward(StripAt(top));
    const bool has_end = last_top + lane_ == rows_ - 1, blocked = total > kForbidden / 2;
    if (has_end) *value_ = blocked ? T(INFINITY) : total;
    const T seed = !has_end || blocked ? 0 : total == total ? 1 : total;
    for (int top = last_top; alignment_ && top >= 0; top -= threads_)
      Backward(StripAt(top), top == last_top ? seed : 0);
  }

 private:
  struct Strip {
    int top, used, steps;
    int start, stop;  // The columns that this thread's row may use.
    int64_t row;      // That row's offset in the cost and in the alignment.
  };

  WETAS_DEVICE Strip StripAt(int top) const {
    const int used = rows_ - top < threads_ ? rows_ - top : threads_, row = top + lane_;
    const int start = bounds_ && lane_ < used ? bounds_[2 * row] : 0;
    const int stop = lane_ >= used ? 0 : bounds_ ? bounds_[2 * row + 1] : columns_;
    return {top, used, columns_ + used - 1, start, stop, int64_t{row} * stride_};
  }

  WETAS_DEVICE bool IsActive(const Strip& strip, int column) const {
    return lane_ < strip.used && 0 <= column && column < columns_;
  }

  // Returns where this thread keeps its share for a step. The threads of one step write neighbouring addresses. A
  // thread is active for `columns_` consecutive steps, so `step % columns_` gives each of them its own place.
  WETAS_DEVICE T* Share(const Strip& strip, int step) const {
    return shares_ + int64_t{strip.top} * stride_ + int64_t{step % columns_} * strip.used + lane_;
  }

  // Returns the slot through which a thread hands a value to its neighbour. Even and odd steps use different halves of
  // the memory, so one barrier for each step is enough to separate a write from its reads.
  WETAS_DEVICE T& Exchange(int step, int lane) const { return exchange_[(step & 1) * threads_ + lane]; }

  // Returns the soft minimum, and sets `share` to the first argument's share of it. At gamma 0, ties go to the first
  // argument. NaN always propagates.
  WETAS_DEVICE T SoftMin(T first, T second, T& share) const {
    const bool wins = first <= second;
    const T gap = wins ? second - first : first - second;
    const T weight = gap >= gamma_ * kNegligible ? 0 : std::exp(gap * rate_), minor = weight / (1 + weight);
    share = wins ? 1 - minor : minor;
    return (wins ? first : second) - gamma_ * std::log1p(weight);
  }

  // Runs the forward recursion over a strip, and returns R at the end of this thread's row.
  WETAS_DEVICE T Forward(const Strip& strip) {
    T current = kForbidden, diagonal = strip.top == 0 && lane_ == 0 ? 0 : kForbidden;
    for (int first = 0; first < strip.steps; first += kAhead) {
      T costs[kAhead], above[kAhead];
      WETAS_UNROLLED for (int k = 0; k < kAhead; ++k) {
        const int column = first + k - lane_;
        costs[k] = strip.start <= column && column < strip.stop ? cost_[strip.row + column] : kForbidden;
        above[k] = lane_ == 0 && strip.top > 0 && column < columns_ ? border_[column] : kForbidden;
      }
      WETAS_UNROLLED for (int k = 0; k < kAhead; ++k) {
        const int step = first + k, column = step - lane_;
        if (IsActive(strip, column)) {
          const T up = lane_ == 0 ? above[k] : Exchange(step - 1, lane_ - 1);
          T by_diagonal, by_left = 1;
          const T sideways = kStandard ? SoftMin(current, up, by_left) : current;
          current = (costs[k] > kForbidden ? kForbidden : costs[k]) + SoftMin(diagonal, sideways, by_diagonal);
          diagonal = up, Exchange(step, lane_) = current;
          if (lane_ == strip.used - 1) border_[column] = current;
          if (shares_) *Share(strip, step) = by_diagonal;
          if (shares_ && kStandard) Share(strip, step)[cells_] = by_left;
        }
        block_.Sync();
      }
    }
    return current;
  }

  // Runs the backward recursion over a strip, which divides each cell's probability among its predecessors.
  WETAS_DEVICE void Backward(const Strip& strip, T seed) {
    const bool is_bottom = lane_ == strip.used - 1, continues = strip.top + strip.used < rows_;
    T leftward = seed, delayed = 0;
    for (int first = strip.steps - 1; first >= 0; first -= kAhead) {
      T by_diagonal[kAhead], by_left[kAhead], below[kAhead];
      WETAS_UNROLLED for (int k = 0; k < kAhead; ++k) {
        const int step = first - k, column = step - lane_;
        const bool active = IsActive(strip, column);
        by_diagonal[k] = active ? *Share(strip, step) : 0;
        by_left[k] = active && kStandard ? Share(strip, step)[cells_] : 1;
        below[k] = active && is_bottom && continues ? border_[column] : 0;
      }
      WETAS_UNROLLED for (int k = 0; k < kAhead; ++k) {
        const int step = first - k, column = step - lane_;
        if (IsActive(strip, column)) {
          const T here = leftward + (is_bottom ? below[k] : Exchange(step + 1, lane_ + 1));
          const T sideways = here * (1 - by_diagonal[k]), upward = sideways * (1 - by_left[k]) + delayed;
          leftward = sideways * by_left[k], delayed = here * by_diagonal[k], Exchange(step, lane_) = upward;
          if (lane_ == 0) border_[column] = upward;
          if (strip.start <= column && column < strip.stop) alignment_[strip.row + column] = here;
        }
        block_.Sync();
      }
    }
  }

  Block block_;
  const int lane_, threads_, stride_;
  int rows_, columns_;  // The example's size, without the padding.
  const int64_t cells_;
  const T gamma_, rate_;
  const T* const cost_;
  const int32_t* const bounds_;
  T *const value_, *const border_, *const alignment_, *const shares_, *const exchange_;
};

}  // namespace wetas
