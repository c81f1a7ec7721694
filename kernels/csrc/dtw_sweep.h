// The forward and backward recursions over one strip: as many rows as a vector has lanes.
//
// Lane i holds row i. With three moves it runs i columns behind lane 0, so a step is an anti-diagonal;
// with two moves no cell depends on its own column, and a step is a column.
//
// The forward pass carries exp(-R / gamma) as mantissa * 2^exponent, both floats. A soft minimum is then an
// addition, a cell needs one exponential and no logarithm, and precision does not decay as R grows.
// At gamma = 0 the exponent is -R itself, and the mantissa only carries NaN.
#pragma once

#include "simd.h"

namespace {

// The exponent of a forbidden cell. Finite, so that differences of two are never NaN.
template <class T>
constexpr T kForbidden = sizeof(T) == 4 ? T(-1e30) : T(-1e290);

template <class T>
struct Strip {
  static constexpr int W = Simd<T>::W;
  const T* cost[W];
  T* alignment[W];
  int64_t start[W], stop[W];
  typename Simd<T>::Mask is_top;  // Lanes that hold an example's first row.
  int64_t begin, end;             // Steps.
  int used;                       // Lanes that hold a row.
  const T* prefetch_read;
  const T* prefetch_write;
};

// The row between two strips, by column. Columns from -W to columns + 2W exist.
template <class T>
struct Border {
  T *mantissa, *exponent;
};

template <class T, bool kStandard, bool kHard>
struct Sweep {
  using S = Simd<T>;
  using V = typename S::V;
  static constexpr int W = S::W;
  static constexpr int kLag = kStandard ? 1 : 0;
  static constexpr int kKept = kStandard ? 2 : 1;  // Transition probabilities kept per cell.

  struct Weight { V mantissa, exponent; };

  static WETAS_INLINE Weight Normalised(Weight w) {
    if constexpr (kHard) return w;
    const V shift = S::Exponent(w.mantissa);
    return {S::Scale(w.mantissa, -shift), w.exponent + shift};
  }

  // Joins the paths into a cell, and writes the share of the diagonal and the vertical move.
  template <bool kKeep>
  static WETAS_INLINE Weight Join(Weight left, Weight diagonal, Weight up, V* shares) {
    V top = S::Larger(left.exponent, diagonal.exponent);
    if constexpr (kStandard) top = S::Larger(top, up.exponent);
    if constexpr (kHard) {  // Ties go to the diagonal, then to the left.
      if constexpr (kKeep) shares[0] = diagonal.exponent == top ? S::Splat(1) : V{};
      if constexpr (kKeep && kStandard)
        shares[1] = S::Larger(left.exponent, diagonal.exponent) < top ? S::Splat(1) : V{};
      const V poison = left.mantissa * diagonal.mantissa;
      return {kStandard ? poison * up.mantissa : poison, top};
    } else {
      const V by_diagonal = S::Scale(diagonal.mantissa, diagonal.exponent - top);
      V total = S::Scale(left.mantissa, left.exponent - top) + by_diagonal;
      if constexpr (kStandard) {
        const V by_up = S::Scale(up.mantissa, up.exponent - top);
        total += by_up;
        if constexpr (kKeep) shares[1] = by_up / total;
      }
      if constexpr (kKeep) shares[0] = by_diagonal / total;
      return {total, top};
    }
  }

  // `scale` turns a cost into an exponent. Returns each lane's weight at the last step.
  template <bool kKeep>
  static Weight Forward(const Strip<T>& strip, T scale, Border<T> above, Border<T> below, V* shares) {
    const V one = S::Splat(1), forbidden = S::Splat(kForbidden<T>), outside = S::Splat(__builtin_inf());
    const auto is_top = strip.is_top;
    Weight current{one, forbidden};
    Weight diagonal{S::PushFront(one, above.mantissa[strip.begin - 1]),
                    S::PushFront(forbidden, above.exponent[strip.begin - 1])};
    V entry = strip.begin == 0 ? V{} : forbidden;  // A path enters a top row at column 0 only.
    for (int64_t step = strip.begin; step < strip.end; step += W) {
      V tile[W];
      WETAS_UNROLL for (int i = 0; i < W; ++i) {
        const int64_t column = step - kLag * i;
        tile[i] = S::LoadRange(strip.cost[i] + column, strip.start[i] - column, strip.stop[i] - column, outside);
      }
      S::Transpose(tile);
      V mantissas[W], exponents[W];
      WETAS_UNROLL for (int k = 0; k < W; ++k) {
        const V power = S::Larger(forbidden, tile[k] * scale);
        if constexpr (kHard) {
          mantissas[k] = power * 0 + 1, exponents[k] = power;
        } else {
          const V fraction = S::Fraction(power);
          mantissas[k] = S::Exp2Fraction(fraction), exponents[k] = power - fraction;
        }
      }
      const int count = Min<int64_t>(W, strip.end - step);
      for (int k = 0; k < count; ++k) {
        __builtin_prefetch(strip.prefetch_read + (step + k) * W, 0, 2);
        if constexpr (kKeep) __builtin_prefetch(strip.prefetch_write + (step + k) * W, 1, 2);
        const int64_t column = step + k - 1 + kLag;
        Weight up{S::PushFront(current.mantissa, above.mantissa[column]),
                  S::PushFront(current.exponent, above.exponent[column])};
        if constexpr (!kStandard) {
          diagonal = {is_top ? one : up.mantissa, is_top ? entry : up.exponent};
          entry = forbidden;
        }
        const Weight joined = Join<kKeep>(current, diagonal, up, shares);
        current = {joined.mantissa * mantissas[k], joined.exponent + exponents[k]};
        mantissas[k] = current.mantissa, exponents[k] = current.exponent;
        diagonal = up;
        if constexpr (kKeep) shares += kKept;
      }
      // A mantissa grows at most 3 * sqrt(2) times a step, so once a tile is often enough.
      current = Normalised(current);
      if constexpr (kStandard) diagonal = Normalised(diagonal);
      if (below.mantissa) {
        Weight last;
        WETAS_UNROLL for (int k = 0; k < W; ++k)
          last.mantissa[k] = mantissas[k][W - 1], last.exponent[k] = exponents[k][W - 1];
        last = Normalised(last);
        S::StoreRange(below.mantissa + step - kLag * (W - 1), 0, count, last.mantissa);
        S::StoreRange(below.exponent + step - kLag * (W - 1), 0, count, last.exponent);
      }
    }
    return current;
  }

  // Sends each cell's probability to its predecessors. `seed` is 1 in lanes that hold a last row.
  static void Backward(const Strip<T>& strip, V seed, const T* from_below, T* to_above, const V* shares) {
    const auto is_top = strip.is_top;
    V leftward = seed, upward{}, delayed{};
    for (int64_t step = strip.begin + (strip.end - strip.begin - 1) / W * W; step >= strip.begin; step -= W) {
      V cells[W];
      const int count = Min<int64_t>(W, strip.end - step);
      for (int k = count; k < W; ++k) cells[k] = V{};
      for (int k = count - 1; k >= 0; --k) {
        const V* share = shares + (step + k - strip.begin) * kKept;
        const V here = leftward + S::PushBack(upward, from_below[step + k - kLag * (W - 1)]);
        const V diagonal = here * share[0];
        if constexpr (kStandard) {
          const V up = here * share[1];
          leftward = here * S::Larger(V{}, 1 - share[0] - share[1]);
          upward = up + delayed, delayed = diagonal;
        } else {
          leftward = here * (1 - share[0]);
          upward = is_top ? V{} : diagonal;
        }
        to_above[step + k - 1 + kLag] = upward[0];
        cells[k] = here;
      }
      V tile[W];
      WETAS_UNROLL for (int k = 0; k < W; ++k) tile[k] = cells[k];
      S::Transpose(tile);
      WETAS_UNROLL for (int i = 0; i < W; ++i) {
        const int64_t column = step - kLag * i;
        S::StoreRange(strip.alignment[i] + column, strip.start[i] - column, strip.stop[i] - column, tile[i]);
      }
    }
    if constexpr (kStandard) to_above[strip.begin - 1] = delayed[0];
  }
};

}  // namespace
