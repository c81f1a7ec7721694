// Vector primitives, as wide as the flags of the including file allow.
//
// Everything has internal linkage: the linker must never hand an AVX-512 copy of a function to the
// portable path. For the same reason, the kernels use no containers or algorithms of the standard library.
#pragma once

#include <cstdint>
#include <cstring>
#include <type_traits>
#include <utility>

#if defined(__AVX2__)
#include <immintrin.h>
#endif

#define WETAS_INLINED __attribute__((always_inline))
#define WETAS_INLINE inline WETAS_INLINED
// Keeps a large or seldom called function from being inlined or cloned. Copies of it would only lengthen the build.
#if defined(__clang__)
#define WETAS_APART __attribute__((noinline))
#else
#define WETAS_APART __attribute__((noinline, noclone))
#endif
#define WETAS_UNROLL _Pragma("GCC unroll 16")

namespace {

#if defined(__AVX512F__)
constexpr int kVectorBytes = 64;
#elif defined(__AVX2__)
constexpr int kVectorBytes = 32;
#else
constexpr int kVectorBytes = 16;
#endif

// Returns the smaller argument, or `a` if either is NaN.
template <class A>
WETAS_INLINE A Min(A a, A b) { return b < a ? b : a; }
// Returns the larger argument, or `b` if either is NaN.
template <class A>
WETAS_INLINE A Max(A a, A b) { return a > b ? a : b; }
WETAS_INLINE int64_t RoundUp(int64_t n, int64_t unit) { return (n + unit - 1) / unit * unit; }

template <class T>
struct Simd {
  static constexpr bool kSingle = sizeof(T) == 4;
  static constexpr int W = kVectorBytes / sizeof(T);
  static constexpr int kMantissaBits = kSingle ? 23 : 52;
  static constexpr int kBias = kSingle ? 127 : 1023;
  // Adding this to a small number leaves its integer part in the low bits.
  static constexpr T kMagic = T(3) * T(int64_t{1} << (kMantissaBits - 1));

  using Int = std::conditional_t<kSingle, int32_t, int64_t>;
  using Unsigned = std::make_unsigned_t<Int>;
  typedef T V __attribute__((vector_size(kVectorBytes)));
  typedef Int Mask __attribute__((vector_size(kVectorBytes)));
  typedef Unsigned Bits __attribute__((vector_size(kVectorBytes)));
  typedef T Unaligned __attribute__((vector_size(kVectorBytes), aligned(sizeof(T))));

  static WETAS_INLINE V Splat(T x) { return x - V{}; }
  static WETAS_INLINE V Load(const T* p) { return *reinterpret_cast<const Unaligned*>(p); }
  static WETAS_INLINE void Store(T* p, V v) { *reinterpret_cast<Unaligned*>(p) = v; }

  static WETAS_INLINE V Larger(V a, V b) {
#if defined(__AVX512F__)
    if constexpr (kSingle) return _mm512_max_ps(a, b); else return _mm512_max_pd(a, b);
#elif defined(__AVX2__)
    if constexpr (kSingle) return _mm256_max_ps(a, b); else return _mm256_max_pd(a, b);
#else
    return Max(a, b);
#endif
  }

  static WETAS_INLINE T Sum(V v) {
    T lanes[W];
    Store(lanes, v);
    WETAS_UNROLL for (int half = W / 2; half > 0; half /= 2)
      for (int i = 0; i < half; ++i) lanes[i] += lanes[i + half];
    return lanes[0];
  }

  // Lanes [from, to) come from memory and the others are `fill`; no other address is touched.
  static WETAS_INLINE V LoadRange(const T* p, int64_t from, int64_t to, V fill) {
    if (from <= 0 && to >= W) return Load(p);
    from = Max<int64_t>(from, 0), to = Min<int64_t>(to, W);
    if (from >= to) return fill;
#if defined(__AVX512F__)
    const unsigned mask = (1u << to) - (1u << from);
    if constexpr (kSingle) return _mm512_mask_loadu_ps(fill, mask, p);
    else return _mm512_mask_loadu_pd(fill, mask, p);
#else
    for (int64_t i = from; i < to; ++i) fill[i] = p[i];
    return fill;
#endif
  }

  static WETAS_INLINE void StoreRange(T* p, int64_t from, int64_t to, V v) {
    if (from <= 0 && to >= W) return Store(p, v);
    from = Max<int64_t>(from, 0), to = Min<int64_t>(to, W);
    if (from >= to) return;
#if defined(__AVX512F__)
    const unsigned mask = (1u << to) - (1u << from);
    if constexpr (kSingle) _mm512_mask_storeu_ps(p, mask, v); else _mm512_mask_storeu_pd(p, mask, v);
#else
    for (int64_t i = from; i < to; ++i) p[i] = v[i];
#endif
  }

  // Lane i of the result is lane Pick::At(i) of the concatenation of a and b.
  template <class Pick, size_t... I>
  static WETAS_INLINE V Shuffle(V a, V b, std::index_sequence<I...>) {
#if defined(__clang__)
    return __builtin_shufflevector(a, b, Pick::At(I)...);
#else
    return __builtin_shuffle(a, b, Mask{Pick::At(I)...});
#endif
  }
  template <class Pick>
  static WETAS_INLINE V Shuffle(V a, V b) { return Shuffle<Pick>(a, b, std::make_index_sequence<W>{}); }

  template <int kOffset>
  struct Window { static constexpr int At(int i) { return i + kOffset; } };
  template <int kBlock, int kHalf>
  struct Swap { static constexpr int At(int i) { return (i & kBlock ? W + i - kBlock : i) + kHalf * kBlock; } };

  // PushFront returns (x, v[0], ..., v[W-2]), and PushBack returns (v[1], ..., v[W-1], x).
  static WETAS_INLINE V PushFront(V v, T x) { return Shuffle<Window<W - 1>>(Splat(x), v); }
  static WETAS_INLINE V PushBack(V v, T x) { return Shuffle<Window<1>>(v, Splat(x)); }
  // ShiftOn and ShiftBack move the values in those two directions by kLanes, and take the free lanes from `fill`.
  template <int kLanes>
  static WETAS_INLINE V ShiftOn(V v, V fill) { return Shuffle<Window<W - kLanes>>(fill, v); }
  template <int kLanes>
  static WETAS_INLINE V ShiftBack(V v, V fill) { return Shuffle<Window<kLanes>>(v, fill); }
  static WETAS_INLINE V Rotate(V v) { return Shuffle<Window<W - 1>>(v, v); }
  static WETAS_INLINE V RotateBack(V v) { return Shuffle<Window<1>>(v, v); }

  template <int kBlock = W / 2>
  static WETAS_INLINE void Transpose(V (&tile)[W]) {
    WETAS_UNROLL for (int i = 0; i < W; ++i) {
      if (i & kBlock) continue;
      const V a = tile[i], b = tile[i + kBlock];
      tile[i] = Shuffle<Swap<kBlock, 0>>(a, b);
      tile[i + kBlock] = Shuffle<Swap<kBlock, 1>>(a, b);
    }
    if constexpr (kBlock > 1) Transpose<kBlock / 2>(tile);
  }

  // Returns x minus its nearest integer.
  static WETAS_INLINE V Fraction(V x) {
#if defined(__AVX512F__)
    if constexpr (kSingle) return _mm512_reduce_ps(x, 8); else return _mm512_reduce_pd(x, 8);
#elif defined(__AVX2__)
    if constexpr (kSingle) return x - _mm256_round_ps(x, 8); else return x - _mm256_round_pd(x, 8);
#else
    const V magic = x < 0 ? Splat(-kMagic / T(1.5)) : Splat(kMagic / T(1.5));
    return x / magic >= 1 ? V{} : x - ((x + magic) - magic);
#endif
  }

  // Returns x * 2^n for a whole n up to kBias. A very negative n gives exactly 0.
  static WETAS_INLINE V Scale(V x, V n) {
#if defined(__AVX512F__)
    if constexpr (kSingle) return _mm512_scalef_ps(x, n); else return _mm512_scalef_pd(x, n);
#else
    return x * (V)((Bits)(Larger(n, Splat(-kBias)) + (kMagic + kBias)) << kMantissaBits);
#endif
  }

  // Returns floor(log2(x)) for a positive x.
  static WETAS_INLINE V Exponent(V x) {
#if defined(__AVX512F__)
    if constexpr (kSingle) return _mm512_getexp_ps(x); else return _mm512_getexp_pd(x);
#else
    return (V)(((Bits)x >> kMantissaBits) + (Bits)Splat(kMagic)) - (kMagic + kBias);
#endif
  }

  // Returns 2^x for x from -1/2 to 1/2. It is exactly 1 at 0.
  static WETAS_INLINE V Exp2Fraction(V x) {
    if constexpr (kSingle) {  // Minimax fit, relative error 2e-7.
      V p = 1.32647272e-3f * x + 9.67151262e-3f;
      p = p * x + 5.55073374e-2f;
      p = p * x + 2.40222421e-1f;
      p = p * x + 6.93146978e-1f;
      return p * x + 1.0f;
    } else {  // Taylor's series, relative error 2e-16.
      x *= 0.6931471805599453;
      V p = Splat(1);
      WETAS_UNROLL for (int n = 13; n > 0; --n) p = p * (x * (1.0 / n)) + 1.0;
      return p;
    }
  }
};

template <class T>
WETAS_INLINE void Fill(T* p, int64_t n, T value) {
  for (int64_t i = 0; i < n; ++i) p[i] = value;
}

}  // namespace
