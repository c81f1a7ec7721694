// Arrays of [features][steps], their memory, and the arithmetic on them. A vector holds neighbouring steps.
#pragma once

#include <cstdlib>

#include "simd.h"

namespace {

using S = Simd<float>;
using V = S::V;
constexpr int W = S::W;

// Hands out zeroed memory, and frees all of it at the end. After a failure `failed` is true, and nothing may be used.
class Arena {
 public:
  ~Arena() {
    while (last_) {
      void* const before = *static_cast<void**>(last_);
      std::free(last_), last_ = before;
    }
  }
  template <class T>
  T* Take(int64_t count) {
    void* const block = std::calloc(count * sizeof(T) + 2 * kAlignment, 1);
    if (!block) return failed = true, nullptr;
    *static_cast<void**>(block) = last_, last_ = block;
    return reinterpret_cast<T*>(RoundUp(reinterpret_cast<intptr_t>(block) + sizeof(void*), kAlignment));
  }
  bool failed = false;

 private:
  static constexpr int64_t kAlignment = 64;
  void* last_ = nullptr;
};

// A plane is an array of [rows][steps]. Each row has room for `pad` steps on both sides and for one more vector, so
// loops need no special last round.
struct Plane {
  Plane() = default;
  Plane(Arena& arena, int64_t rows, int64_t steps, int64_t pad = 0)
      : rows(rows), steps(steps), front(RoundUp(pad, W)), pitch(RoundUp(steps, W) + 2 * front + W) {
    data = arena.Take<float>(rows * pitch);
  }
  float* operator[](int64_t row) const { return data + row * pitch + front; }
  void Clear() const { std::memset(data, 0, rows * pitch * sizeof(float)); }

  int64_t rows, steps, front, pitch;
  float* data;
};

// Stores f(t) for each vector of steps from `from` to `to`. It may write up to a vector beyond `to`.
template <class F>
WETAS_INLINE void Map(float* out, int64_t from, int64_t to, F f) {
  for (int64_t t = from; t < to; t += W) S::Store(out + t, f(t));
}

WETAS_INLINE V At(const float* row, int64_t t) { return S::Load(row + t); }
WETAS_INLINE V Clip(V x, float low, float high) { return -S::Larger(-S::Larger(x, S::Splat(low)), S::Splat(-high)); }

// Returns the sum of f(t) over the steps from `from` to `to`.
template <class F>
WETAS_INLINE float Total(int64_t from, int64_t to, F f) {
  V sum{};
  int64_t t = from;
  for (; t + W <= to; t += W) sum += f(t);
  float total = S::Sum(sum);
  if (t == to) return total;
  const V last = f(t);
  for (int lane = 0; lane < to - t; ++lane) total += last[lane];
  return total;
}

// Writes a matrix into `out` with its rows as steps from `first` on, and fills up the last vector of each with zeros.
// load(row, column, count) gives a vector that begins with `count` of one row's values.
template <class F>
WETAS_INLINE void PutColumns(int64_t rows, int64_t columns, const Plane out, int64_t first, F load) {
  const auto put = [&](int64_t row, int64_t column, int64_t height, int64_t width) WETAS_INLINED {
    V tile[W];
    WETAS_UNROLL for (int i = 0; i < W; ++i) tile[i] = i < height ? load(row + i, column, width) : V{};
    S::Transpose(tile);
    WETAS_UNROLL for (int i = 0; i < W; ++i)
      if (i < width) S::Store(out[column + i] + first + row, tile[i]);
  };
  for (int64_t row = 0; row < rows; row += W) {
    if (columns < W) put(row, 0, rows - row, columns);
    // The last tile overlaps the one before it, so that it is whole too.
    for (int64_t column = 0; column < columns && columns >= W; column += W)
      put(row, Min(column, columns - W), rows - row, W);
  }
}

WETAS_INLINE bool AnyPositive(V x) {
#if defined(__AVX512F__)
  return _mm512_cmp_ps_mask(x, V{}, _CMP_GT_OQ);
#elif defined(__AVX2__)
  return _mm256_movemask_ps((V)(x > 0));
#else
  return S::Sum(S::Larger(x, V{})) > 0;
#endif
}

// Returns log((1 + s) / (1 - s)) for |s| up to 0.172, by its series.
WETAS_INLINE V LogRatio(V s) {
  const V q = s * s;
  return s * (2.f + q * (2.f / 3 + q * (2.f / 5 + q * (2.f / 7 + q * (2.f / 9)))));
}

// Returns log(whole). Near 1 it uses `less_one`, which is whole - 1 and which the caller may know more precisely.
WETAS_INLINE V Log(V whole, V less_one) {
  whole = Clip(whole, 1e-37f, 1e37f);
  const V exponent = S::Exponent(whole * 1.41421356f);
  const V fraction = exponent == 0 ? less_one : S::Scale(whole, -exponent) - 1.f;
  return exponent * 0.693147181f + LogRatio(fraction / (fraction + 2.f));
}
WETAS_INLINE V Log(V x) { return Log(x, x - 1.f); }
WETAS_INLINE V Log1p(V x) { return Log(x + 1.f, x); }

WETAS_INLINE V Exp(V x) {
  x = Clip(x, -87, 87) * 1.44269504f;
  const V fraction = S::Fraction(x);
  return S::Scale(S::Exp2Fraction(fraction), x - fraction);
}

WETAS_INLINE V Sigmoid(V x) { return 1.f / (1.f + Exp(-x)); }
WETAS_INLINE V Softplus(V x) { return S::Larger(x, V{}) + Log1p(Exp(-S::Larger(x, -x))); }

WETAS_INLINE V Arcsinh(V x) {
  const V size = Clip(S::Larger(x, -x), 0, 1e15f);
  V root = size * size + 1.f;
  for (int lane = 0; lane < W; ++lane) root[lane] = __builtin_sqrtf(root[lane]);
  const V result = Log1p(size + size * size / (root + 1.f));
  return x < 0 ? -result : result;
}

// Rounds to the nearest bfloat16, the type in which training keeps the features.
WETAS_INLINE V Rounded(V x) {
  const S::Bits bits = (S::Bits)x;
  return (V)((bits + 0x7fffu + (bits >> 16 & 1u)) & 0xffff0000u);
}

// The weight from input i to output o is data[i * per_input + o * per_output].
struct Matrix {
  const float* data;
  int64_t per_input, per_output;
};

// Multiplies input rows by a matrix of weights into `out`. If `rectified` is set, a ReLU follows.
struct Product {
  const float* const* inputs;  // One row for each input. Shifted rows make a convolution.
  int64_t count;
  Matrix weights;
  const float* bias;  // If it is null, the product is added to `out`.
  bool rectified;
  Plane out;
  // The last `sparse` inputs are never negative and mostly 0. Each is skipped in the tiles where it is all 0.
  int64_t sparse = 0;

  // Computes the steps from `from` to `to`, and up to a vector beyond.
  WETAS_APART void operator()(int64_t from, int64_t to) const {
    int64_t t = from;
    for (; to - t > 2 * W && (to - t > 4 * W || to - t <= 3 * W); t += 3 * W) Columns<3, kMostOutputs>(t);
    for (; to - t > W; t += 2 * W) Columns<2, kMostOutputs>(t);
    if (t < to) Columns<1, 8>(t);
  }

 private:
  static constexpr int kMostSparse = 64;
  static constexpr int kMostOutputs = W == 16 ? 8 : 4;  // AVX-512 has twice as many registers for a tile's sums.

  template <int kVectors, int kOutputs>
  WETAS_INLINE void Columns(int64_t t) const {
    int64_t active[kMostSparse], actives = 0, first = 0;
    for (int64_t i = count - sparse; i < count; ++i) {
      V largest = At(inputs[i], t);
      WETAS_UNROLL for (int v = 1; v < kVectors; ++v) largest = S::Larger(largest, At(inputs[i], t + v * W));
      active[actives] = i, actives += AnyPositive(largest);
    }
    for (; first + kOutputs <= out.rows; first += kOutputs) Tile<kVectors, kOutputs>(first, t, active, actives);
    for (; first < out.rows; ++first) Tile<kVectors, 1>(first, t, active, actives);
  }

  template <int kVectors, int kOutputs>
  WETAS_INLINE void Tile(int64_t first, int64_t t, const int64_t* active, int64_t actives) const {
    V sums[kOutputs][kVectors];
    WETAS_UNROLL for (int o = 0; o < kOutputs; ++o)
      WETAS_UNROLL for (int v = 0; v < kVectors; ++v)
        sums[o][v] = bias ? S::Splat(bias[first + o]) : At(out[first + o], t + v * W);
    const Matrix matrix = weights;
    const float* const* const rows = inputs;
    const auto add = [&](int64_t i) WETAS_INLINED {
      const float* const weight = matrix.data + first * matrix.per_output + i * matrix.per_input;
      V x[kVectors];
      WETAS_UNROLL for (int v = 0; v < kVectors; ++v) x[v] = At(rows[i], t + v * W);
      WETAS_UNROLL for (int o = 0; o < kOutputs; ++o)
        WETAS_UNROLL for (int v = 0; v < kVectors; ++v) sums[o][v] += weight[o * matrix.per_output] * x[v];
    };
    for (int64_t i = 0, dense = count - sparse; i < dense; ++i) add(i);
    for (int64_t place = 0; place < actives; ++place) add(active[place]);
    const V floor = S::Splat(rectified ? 0 : -__builtin_inff());
    WETAS_UNROLL for (int o = 0; o < kOutputs; ++o)
      WETAS_UNROLL for (int v = 0; v < kVectors; ++v) S::Store(out[first + o] + t + v * W, S::Larger(floor, sums[o][v]));
  }
};

}  // namespace
