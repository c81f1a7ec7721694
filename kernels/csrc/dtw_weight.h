// The arithmetic of one cell, for a vector of cells.
//
// The forward pass carries a cell's weight, exp(-R / gamma), as mantissa * 2^exponent, both floats. A soft minimum is
// then an addition, a cell needs one exponential and no logarithm, and precision does not decay as R grows.
//
// At gamma = 0 the exponent is -R itself and the mantissa is not used. There an infinite exponent stands for NaN, since
// it wins every comparison and so reaches the last cell.
#pragma once

#include "simd.h"

namespace {

// The exponent of a forbidden cell. It is finite, so that the difference of two is never NaN.
template <class T>
constexpr T kForbidden = sizeof(T) == 4 ? T(-1e30) : T(-1e290);

// The moves by which a path enters a cell. Each fits in two bits.
enum Move { kFromLeft, kFromDiagonal, kFromAbove };

template <class T, bool kStandard, bool kHard>
struct Weights {
  using S = Simd<T>;
  using V = typename S::V;
  static constexpr double kLn2 = 0.6931471805599453;

  // Returns the factor that turns a cost into an exponent.
  static T ScaleFor(double gamma) { return kHard ? -1 : -1 / (gamma * kLn2); }

  // Writes the value that a last cell's weight stands for, and returns that cell's probability.
  static T Conclude(double mantissa, double exponent, double gamma, T* value) {
    if (kHard) mantissa = exponent == __builtin_inf() ? __builtin_nan("") : 1;
    const bool blocked = mantissa == mantissa && exponent < kForbidden<T> / 2;
    const double found = kHard ? -exponent * mantissa : -gamma * (exponent * kLn2 + __builtin_log(mantissa));
    *value = blocked ? __builtin_inf() : found + 0.0;
    return blocked ? 0 : kHard ? mantissa : 1;
  }

  struct Weight { V mantissa, exponent; };

  static WETAS_INLINE Weight Normalised(Weight w) {
    if constexpr (kHard) return w;
    const V shift = S::Exponent(w.mantissa);
    return {S::Scale(w.mantissa, -shift), w.exponent + shift};
  }

  static WETAS_INLINE Weight CellWeight(V cost, T scale) {
    const V power = S::Larger(S::Splat(kForbidden<T>), cost * scale);
    if constexpr (kHard) return {V{}, Min(S::Splat(__builtin_inf()), power)};
    const V fraction = S::Fraction(power);
    return {S::Exp2Fraction(fraction), power - fraction};
  }

  // Returns the move of the cheapest path into a cell, at gamma 0. Ties go as in Join.
  static WETAS_INLINE typename S::Bits CheapestMove(Weight left, Weight diagonal, Weight up) {
    auto all = [](Move move) { return typename S::Bits{} + unsigned(move); };
    const auto move = diagonal.exponent >= left.exponent ? all(kFromDiagonal) : all(kFromLeft);
    if constexpr (!kStandard) return move;
    return S::Larger(left.exponent, diagonal.exponent) < up.exponent ? all(kFromAbove) : move;
  }

  // Returns the weight of all paths into a cell, given the cell's own weight and those of its predecessors. With
  // `kKeep` it writes the share of the diagonal move and, for standard moves, that of the vertical move.
  template <bool kKeep>
  static WETAS_INLINE Weight Join(Weight cell, Weight left, Weight diagonal, Weight up, V* shares) {
    V top = S::Larger(left.exponent, diagonal.exponent);
    if constexpr (kStandard) top = S::Larger(top, up.exponent);
    if constexpr (kHard) {  // Ties go to the diagonal, then to the left.
      if constexpr (kKeep) shares[0] = diagonal.exponent == top ? S::Splat(1) : V{};
      if constexpr (kKeep && kStandard)
        shares[1] = S::Larger(left.exponent, diagonal.exponent) < top ? S::Splat(1) : V{};
      return {V{}, top + cell.exponent};
    } else {  // The scaling is applied to the cell's mantissa, so it need not wait for the previous step's mantissas.
      auto through = [&](Weight path) { return path.mantissa * S::Scale(cell.mantissa, path.exponent - top); };
      const V by_diagonal = through(diagonal);
      V total = through(left) + by_diagonal;
      if constexpr (kStandard) {
        const V by_up = through(up);
        total += by_up;
        if constexpr (kKeep) shares[1] = by_up / total;
      }
      if constexpr (kKeep) shares[0] = by_diagonal / total;
      return {total, top + cell.exponent};
    }
  }
};

}  // namespace
