// Squared Euclidean costs and their gradients, one strip at a time, so that no cost matrix exists.
#pragma once

#include "dtw_sweep.h"

namespace {

template <class T>
class SeriesCost {
  using S = Simd<T>;
  using V = typename S::V;
  static constexpr int W = S::W;
  static constexpr int kRows = W < 8 ? W : 8;  // This many rows share one load of y.

 public:
  // Returns the distance between two rows. It is an odd number of vectors, so that they fall into different cache sets.
  static int64_t Stride(int64_t columns) { return RoundUp(columns, 2 * W) + W; }
  static int64_t Elements(int64_t columns, int64_t features) { return (W + 2 * features) * Stride(columns); }

  SeriesCost(const T* x, const T* y, int64_t columns, int64_t features, T* memory)
      : x_(x), columns_(columns), features_(features), stride_(Stride(columns)), rows_(memory),
        y_(rows_ + W * stride_), y_grad_(y_ + features * stride_) {
    Fill<T>(y_, 2 * features * stride_, 0);
    for (int64_t j = 0; j < columns && features; ++j)
      for (int64_t d = 0; d < features; ++d) y_[d * stride_ + j] = y[j * features + d];
  }

  // Holds a lane's costs on the way forward and its alignment on the way back.
  T* Row(int lane) const { return rows_ + lane * stride_; }

  WETAS_APART void WriteCosts(const Strip<T>& strip, int64_t first_row) const {
    for (int i = 0; i < strip.used; i += kRows) {
      const T* x[kRows];
      Points(strip, first_row, i, x);
      for (int64_t j = Begin(strip); j < End(strip); j += W) {
        V total[kRows] = {};
        for (int64_t d = 0; d < features_; ++d) {
          const V y = S::Load(y_ + d * stride_ + j);
          WETAS_UNROLL for (int r = 0; r < kRows; ++r) {
            const V difference = y - x[r][d];
            total[r] += difference * difference;
          }
        }
        WETAS_UNROLL for (int r = 0; r < kRows; ++r) S::Store(Row(i + r) + j, total[r]);
      }
    }
  }

  WETAS_APART void ClearAlignment(const Strip<T>& strip) const {
    for (int i = 0; i < W; ++i) {
      Fill<T>(Row(i) + Begin(strip), strip.start[i] - Begin(strip), 0);
      const int64_t stop = Max(strip.stop[i], Begin(strip));
      Fill<T>(Row(i) + stop, End(strip) - stop, 0);
    }
  }

  WETAS_APART void AddGradients(const Strip<T>& strip, int64_t first_row, T* x_grad) const {
    const int64_t begin = Begin(strip), end = End(strip);
    for (int i = 0; i < strip.used; i += kRows) {
      const T* x[kRows];
      Points(strip, first_row, i, x);
      for (int64_t d = 0; d < features_; ++d) {
        V total[kRows] = {}, point[kRows];
        WETAS_UNROLL for (int r = 0; r < kRows; ++r) point[r] = S::Splat(x[r][d]);
        for (int64_t j = begin; j < end; j += W) {
          const V y = S::Load(y_ + d * stride_ + j);
          V pull = S::Load(y_grad_ + d * stride_ + j);
          WETAS_UNROLL for (int r = 0; r < kRows; ++r) {
            const V difference = y - point[r], weight = S::Load(Row(i + r) + j);
            total[r] += weight * difference, pull += weight * difference;
          }
          S::Store(y_grad_ + d * stride_ + j, pull);
        }
        WETAS_UNROLL for (int r = 0; r < kRows; ++r)
          if (i + r < strip.used) x_grad[(first_row + i + r) * features_ + d] = -2 * S::Sum(total[r]);
      }
    }
  }

  void WriteYGradient(T* y_grad) const {
    for (int64_t j = 0; j < columns_; ++j)
      for (int64_t d = 0; d < features_; ++d) y_grad[j * features_ + d] = 2 * y_grad_[d * stride_ + j];
  }

 private:
  static int64_t Begin(const Strip<T>& strip) { return strip.start[0] / W * W; }
  static int64_t End(const Strip<T>& strip) { return RoundUp(strip.stop[strip.used - 1], W); }

  // Idle lanes repeat the last point, so padding is never read.
  void Points(const Strip<T>& strip, int64_t first_row, int lane, const T* (&x)[kRows]) const {
    for (int r = 0; r < kRows; ++r) x[r] = x_ + (first_row + Min(lane + r, strip.used - 1)) * features_;
  }

  const T* x_;
  int64_t columns_, features_, stride_;
  T *rows_, *y_, *y_grad_;
};

}  // namespace
