// Series laid out for the solver that gives each pair of series a lane.
#pragma once

#include "simd.h"

namespace {

// One series for each lane, as [point, feature] vectors.
template <class T>
class LaneSeries {
  using S = Simd<T>;
  using V = typename S::V;
  static constexpr int W = S::W;

 public:
  static int64_t Vectors(int64_t points, int64_t features) { return (points + 2) * features; }

  LaneSeries(V* memory, int64_t features)
      : low(memory), high(low + features), values(high + features), features_(features) {}

  // Gives each lane its own series. A series that is shorter than others repeats its last point, so padding is never
  // read.
  WETAS_APART void Load(const T* const (&series)[W], const int64_t (&lengths)[W]) {
    int64_t shortest = lengths[0], longest = lengths[0], at = 0;
    for (int64_t length : lengths) shortest = Min(shortest, length), longest = Max(longest, length);
    for (; at + W <= shortest * features_; at += W) {
      V tile[W];
      WETAS_UNROLL for (int lane = 0; lane < W; ++lane) tile[lane] = S::Load(series[lane] + at);
      S::Transpose(tile);
      WETAS_UNROLL for (int k = 0; k < W; ++k) values[at + k] = tile[k];
    }
    for (int lane = 0; lane < W; ++lane)
      for (int64_t k = at; k < longest * features_; ++k)
        values[k][lane] = k < lengths[lane] * features_ ? series[lane][k] : values[k - features_][lane];
    Measure(longest);
  }

  // Gives every lane the same series.
  WETAS_APART void Load(const T* series, int64_t length) {
    for (int64_t k = 0; k < length * features_; ++k) values[k] = S::Splat(series[k]);
    Measure(length);
  }

  V *const low, *const high;  // Each feature's range. `high` is NaN if a value is not finite.
  V* const values;

 private:
  WETAS_APART void Measure(int64_t points) {
    for (int64_t d = 0; d < features_; ++d) {
      V least = values[d], most = least;
      typename S::Mask finite = least == least;
      for (int64_t i = 0; i < points; ++i) {
        const V value = values[i * features_ + d];
        least = Min(least, value), most = Max(most, value), finite &= value * 0 == 0;
      }
      low[d] = least, high[d] = finite ? most : S::Splat(__builtin_nan(""));
    }
  }

  const int64_t features_;
};

}  // namespace
