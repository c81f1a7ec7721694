// The forward and backward recursions over one strip: as many rows as a vector has lanes.
//
// Lane i holds row i, and runs one column behind the row above it, so a step is an anti-diagonal. Two moves would
// allow a whole column, but each step would then have to wait for the shuffle of the one before.
#pragma once

#include "dtw_weight.h"

namespace {

template <class T>
struct Strip {
  static constexpr int W = Simd<T>::W;
  const T* cost[W];
  T* alignment[W];
  int64_t lag[W];                  // The step at which a lane is in column 0.
  int64_t start[W], stop[W];       // The columns that each lane may use.
  typename Simd<T>::Mask is_top;   // The lanes that hold an example's first row, or no row at all.
  typename Simd<T>::Mask last;     // Each lane's last step.
  int64_t begin, end;              // The steps of the whole strip.
  int64_t inner_begin, inner_end;  // Steps at which every used lane is within its row, and not at its end.
  int used;                        // The number of lanes that hold a row.
  bool continues;                  // Whether its last example goes on in the next strip.
  const T* prefetch_read;
  const T* prefetch_write;
};

// The row between two strips, by column. Columns from -W to columns + 2W exist.
template <class T>
struct Border {
  T *mantissa, *exponent;
};

// What the forward pass keeps for the way back. Shares take a vector or two for each step. Moves take two bits for each
// cell, so one vector holds those of W steps, with the first step in each lane's lowest bits.
enum class Keep { kNothing, kShares, kMoves };

template <class T, bool kStandard, bool kHard>
struct Sweep {
  using S = Simd<T>;
  using V = typename S::V;
  using Cells = Weights<T, kStandard, kHard>;
  using Weight = typename Cells::Weight;
  static constexpr int W = S::W;
  static constexpr int kKept = kStandard ? 2 : 1;  // The number of shares that are kept for each cell.

  // A tile is W consecutive steps, and is of one of three kinds:
  // - kEdge checks each lane's bounds, so it is right for any tile.
  // - kInner lies within every lane's bounds, and is unrolled.
  // - kClosed is an inner tile in a strip of whole examples, so it has no borders to read or write.
  enum Tile { kEdge, kInner, kClosed };
  // Only the paper's soft recursion in float32 is unrolled. For the others, the gain is not worth the build time.
  static constexpr bool kUnrolls = !kStandard && !kHard && S::kSingle;

  template <class Body>
  static WETAS_INLINE void RunTile(const Strip<T>& strip, int64_t step, Body& body) {
    if constexpr (kUnrolls) {
      if (strip.inner_begin <= step && step + W <= strip.inner_end) {
        if (strip.is_top[0] && !strip.continues) return body(step, std::integral_constant<Tile, kClosed>{});
        return body(step, std::integral_constant<Tile, kInner>{});
      }
    }
    body(step, std::integral_constant<Tile, kEdge>{});
  }

  static WETAS_INLINE int64_t Lag(const Strip<T>& strip, int lane) { return kStandard ? lane : strip.lag[lane]; }

  // In an inner tile an unused lane repeats the first row. It counts as a top row, so no other lane is affected.
  template <Tile kKind>
  static WETAS_INLINE void LoadTile(const Strip<T>& strip, int64_t step, V (&tile)[W]) {
    const V outside = S::Splat(__builtin_inf());
    WETAS_UNROLL for (int i = 0; i < W; ++i) {
      const int64_t column = step - Lag(strip, i);
      if constexpr (kKind != kEdge) tile[i] = S::Load(strip.cost[i] + column);
      else tile[i] = S::LoadRange(strip.cost[i] + column, strip.start[i] - column, strip.stop[i] - column, outside);
    }
    S::Transpose(tile);
  }

  template <Tile kKind>
  static WETAS_INLINE void StoreTile(const Strip<T>& strip, int64_t step, const V (&cells)[W]) {
    V tile[W];
    WETAS_UNROLL for (int k = 0; k < W; ++k) tile[k] = cells[k];
    S::Transpose(tile);
    WETAS_UNROLL for (int i = 0; i < W; ++i) {
      const int64_t column = step - Lag(strip, i);
      if constexpr (kKind == kEdge)
        S::StoreRange(strip.alignment[i] + column, strip.start[i] - column, strip.stop[i] - column, tile[i]);
      else if (i < strip.used) S::Store(strip.alignment[i] + column, tile[i]);
    }
  }

  static int64_t KeptVectors(const Strip<T>& strip, Keep keep) {
    const int64_t steps = strip.end - strip.begin;
    return keep == Keep::kShares ? steps * kKept : keep == Keep::kMoves ? RoundUp(steps, W) / W : 0;
  }

  // Returns the move into one cell, from the moves that the forward pass kept.
  static Move KeptMove(const Strip<T>& strip, const V* kept, int lane, int64_t column) {
    const int64_t step = column + Lag(strip, lane) - strip.begin;
    return Move(((typename S::Bits)kept[step / W])[lane] >> (2 * (step % W)) & 3);
  }

  // Runs the forward recursion. `scale` turns a cost into an exponent. Returns the weight of each example's last cell,
  // in the lane that holds its last row. It writes KeptVectors vectors to `kept`.
  template <Keep kKeep>
  static Weight Forward(const Strip<T>& strip, T scale, Border<T> above, Border<T> below, V* kept) {
    constexpr bool kShares = kKeep == Keep::kShares;
    const V one = S::Splat(1), forbidden = S::Splat(kForbidden<T>);
    const auto is_top = strip.is_top;
    const T *const read = strip.prefetch_read, *const write = strip.prefetch_write;
    const int64_t lag = Lag(strip, W - 1);
    Weight current{one, forbidden}, last = current;
    Weight diagonal{is_top ? one : S::PushFront(one, above.mantissa[strip.begin - 1]),
                    is_top ? V{} : S::PushFront(forbidden, above.exponent[strip.begin - 1])};

    auto tile = [&](int64_t step, auto kind) WETAS_INLINED {
      constexpr Tile kKind = kind;
      V costs[W];
      LoadTile<kKind>(strip, step, costs);
      [[maybe_unused]] typename S::Bits moves{};
      auto advance = [&](int k) WETAS_INLINED {
        const int64_t now = step + k;
        __builtin_prefetch(read + now * W, 0, 2);
        if constexpr (kShares) __builtin_prefetch(write + now * W, 1, 2);
        Weight up;
        if constexpr (kKind == kClosed) up = {S::Rotate(current.mantissa), S::Rotate(current.exponent)};
        else up = {S::PushFront(current.mantissa, above.mantissa[now]),
                   S::PushFront(current.exponent, above.exponent[now])};
        if constexpr (!kStandard) up = {is_top ? one : up.mantissa, is_top ? forbidden : up.exponent};
        if constexpr (kKeep == Keep::kMoves) moves |= Cells::CheapestMove(current, diagonal, up) << (2 * k);
        current = Cells::template Join<kShares>(Cells::CellWeight(costs[k], scale), current, diagonal, up, kept);
        diagonal = up;
        if constexpr (kShares) kept += kKept;
        if constexpr (kKind != kClosed) below.exponent[now - lag] = current.exponent[W - 1];
        if constexpr (kKind != kClosed && !kHard) below.mantissa[now - lag] = current.mantissa[W - 1];
        if constexpr (kKind == kEdge && !kStandard) {
          const auto ends = strip.last == typename S::Int(now);
          last = {ends ? current.mantissa : last.mantissa, ends ? current.exponent : last.exponent};
        }
      };
      if constexpr (kKind == kEdge)
        for (int k = 0, count = Min<int64_t>(W, strip.end - step); k < count; ++k) advance(k);
      else WETAS_UNROLL for (int k = 0; k < W; ++k) advance(k);
      if constexpr (kKeep == Keep::kMoves) *kept++ = (V)moves;
      // A mantissa grows at most 3 * sqrt(2) times a step, so once a tile is often enough.
      current = Cells::Normalised(current), diagonal = Cells::Normalised(diagonal);
    };
    for (int64_t step = strip.begin; step < strip.end; step += W) RunTile(strip, step, tile);
    for (int64_t column = strip.begin - lag; !kHard && strip.continues && column < strip.end - lag; column += W) {
      const Weight border = Cells::Normalised({S::Load(below.mantissa + column), S::Load(below.exponent + column)});
      S::Store(below.mantissa + column, border.mantissa), S::Store(below.exponent + column, border.exponent);
    }
    return kStandard ? current : Cells::Normalised(last);
  }

  // Runs the backward recursion, which divides each cell's probability among its predecessors. `seed` holds each
  // example's seed in the lane of its last row.
  static void Backward(const Strip<T>& strip, V seed, const T* from_below, T* to_above, const V* shares) {
    const auto is_top = strip.is_top;
    const int64_t lag = Lag(strip, W - 1), begin = strip.begin;
    V here = kStandard ? seed : V{}, leftward = S::Splat(1), upward{}, delayed{};  // `leftward` is a share of `here`.

    auto tile = [&](int64_t step, auto kind) WETAS_INLINED {
      constexpr Tile kKind = kind;
      auto retreat = [&](int k) WETAS_INLINED {
        const int64_t now = step + k;
        const V* share = shares + (now - begin) * kKept;
        V arriving = kKind == kClosed ? S::RotateBack(upward) : S::PushBack(upward, from_below[now - lag]);
        if constexpr (kKind == kEdge && !kStandard) arriving += strip.last == typename S::Int(now) ? seed : V{};
        here = here * leftward + arriving;
        if constexpr (kStandard) {
          leftward = S::Larger(V{}, 1 - share[0] - share[1]);
          upward = here * share[1] + delayed, delayed = here * share[0];
        } else {
          leftward = 1 - share[0];
          upward = delayed, delayed = is_top ? V{} : here * share[0];
        }
        if constexpr (kKind != kClosed) to_above[now] = upward[0];
        return here;
      };
      V cells[W];
      if constexpr (kKind == kEdge) {
        const int count = Min<int64_t>(W, strip.end - step);
        for (int k = count; k < W; ++k) cells[k] = V{};
        for (int k = count - 1; k >= 0; --k) cells[k] = retreat(k);
      } else {
        WETAS_UNROLL for (int k = W - 1; k >= 0; --k) cells[k] = retreat(k);
      }
      StoreTile<kKind>(strip, step, cells);
    };
    for (int64_t step = begin + (strip.end - begin - 1) / W * W; step >= begin; step -= W) RunTile(strip, step, tile);
    to_above[begin - 1] = delayed[0];
  }
};

}  // namespace
