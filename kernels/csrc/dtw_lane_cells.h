// The arithmetic of one cell in the solver that gives each pair of series a lane.
//
// That solver takes only finite costs within kLargestCost and kLargestTotal. So unlike dtw_weight.h, this file needs
// no care for NaN or overflow, and its exponents are integers, which more of the processor's units can work on.
#pragma once

#include "dtw_weight.h"

namespace {

// The cells for a gamma above 0, which hold exp(-R / gamma) as mantissa * 2^exponent.
template <class T>
struct SoftCells {
  using S = Simd<T>;
  using V = typename S::V;
  using Mask = typename S::Mask;
  using Bits = typename S::Bits;
  struct Cell { V mantissa; Mask exponent; };

  // The number of rows that are solved together. More would not fit in the registers.
  static constexpr int kRows = 3;
  // A mantissa grows at most 3 * sqrt(2) times a step, so it is normalised once in this many rows and columns.
  static constexpr int64_t kTile = 16;
  // The exponentials of a whole tile are computed ahead of the recursion, which would otherwise wait for each one.
  static constexpr bool kWeighsAhead = true;
  // These limits are on a cost times Scale(gamma), for one cell and for a whole path.
  static constexpr double kLargestCost = double(int64_t{1} << (S::kMantissaBits - 2));
  static constexpr double kLargestTotal = double(int64_t{1} << (8 * sizeof(T) - 3));

  static T Scale(double gamma) { return Weights<T, true, false>::ScaleFor(gamma); }
  static WETAS_INLINE Cell Entry() { return {S::Splat(1), Mask{}}; }
  static WETAS_INLINE Cell Nothing() { return {S::Splat(1), Mask{} - typename S::Int(2 * kLargestTotal)}; }

  static WETAS_INLINE Cell Within(Mask inside, Cell cell) {
    return {inside ? cell.mantissa : Nothing().mantissa, inside ? cell.exponent : Nothing().exponent};
  }

  static WETAS_INLINE Cell Normalised(Cell cell) {
    const Mask shift = ((Mask)cell.mantissa >> S::kMantissaBits) - S::kBias;
    return {(V)((Bits)cell.mantissa - ((Bits)shift << S::kMantissaBits)), cell.exponent + shift};
  }

  static T Value(const Cell& cell, int lane, double gamma) {
    T value;
    const Cell normal = Normalised(cell);
    Weights<T, true, false>::Conclude(normal.mantissa[lane], normal.exponent[lane], gamma, &value);
    return value;
  }

  // Returns exp(-cost / gamma), the weight of the cell by itself.
  static WETAS_INLINE Cell Own(V cost, V scale) {
    const V magic = S::Splat(S::kMagic), rounded = cost * scale + magic;
    return {S::Exp2Fraction(cost * scale - (rounded - magic)), (Mask)rounded - (Mask)magic};
  }

  // Returns a cell, given its own weight and its three predecessors. With `kKeep` it writes the shares of the diagonal
  // and of the vertical move.
  template <bool kKeep>
  static WETAS_INLINE Cell Next(Cell own, Cell left, Cell diagonal, Cell up, V* shares) {
    const Mask top = Max(Max(left.exponent, diagonal.exponent), up.exponent), floor = top - S::kBias;
    auto scaled = [&](Cell path) WETAS_INLINED {
      return path.mantissa * (V)((Bits)Max(path.exponent - floor, Mask{}) << S::kMantissaBits);
    };
    const V by_diagonal = scaled(diagonal), by_up = scaled(up), total = by_diagonal + scaled(left) + by_up;
    if constexpr (kKeep) {
      const V inverse = 1 / total;
      shares[0] = by_diagonal * inverse, shares[1] = by_up * inverse;
    }
    return {total * own.mantissa, top + own.exponent};
  }
};

// The cells for gamma 0, which hold R itself.
template <class T>
struct HardCells {
  using S = Simd<T>;
  using V = typename S::V;
  using Mask = typename S::Mask;
  using Cell = V;

  static constexpr int kRows = 6;
  static constexpr int64_t kTile = int64_t{1} << 40;  // Nothing needs normalising.
  static constexpr bool kWeighsAhead = false;
  static constexpr double kLargestCost = -kForbidden<T> / 4, kLargestTotal = kLargestCost;

  static T Scale(double) { return -1; }
  static WETAS_INLINE Cell Own(V cost, V) { return cost; }
  static WETAS_INLINE Cell Entry() { return V{}; }
  static WETAS_INLINE Cell Nothing() { return S::Splat(-kForbidden<T>); }
  static WETAS_INLINE Cell Within(Mask inside, Cell cell) { return inside ? cell : Nothing(); }
  static WETAS_INLINE Cell Normalised(Cell cell) { return cell; }
  static T Value(const Cell& cell, int lane, double) { return cell[lane]; }

  // Floats that are not negative compare as their bits do, and comparing integers takes less time.
  static WETAS_INLINE V Smaller(V a, V b) {
    if constexpr (S::kSingle && kVectorBytes > 16) return (V)Min((Mask)a, (Mask)b);
    else return Min(a, b);
  }

  // Ties go to the diagonal, then to the left.
  template <bool kKeep>
  static WETAS_INLINE Cell Next(Cell own, Cell left, Cell diagonal, Cell up, V* shares) {
    const V others = Smaller(left, diagonal), least = Smaller(others, up);
    if constexpr (kKeep) shares[0] = diagonal == least ? S::Splat(1) : V{}, shares[1] = up < others ? S::Splat(1) : V{};
    return own + least;
  }
};

}  // namespace
