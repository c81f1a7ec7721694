// The forward and backward passes of the residual blocks in stack.h, for one vector path.
//
// Each block runs over kTile points at a time, so its matrix products and its gate work from the cache.
#include "stack.h"

#include "simd.h"

namespace {

using wetas::StackShape;
using S = Simd<float>;
using V = S::V;
constexpr int W = S::W;
constexpr int64_t kTile = 96;

// Returns the width of a panel: the columns that a matrix product computes together. Only AVX-512 has enough registers
// for four vectors.
int64_t Panel(int64_t width) { return W == 16 && width % (4 * W) == 0 ? 4 * W : 2 * W; }

// Computes out = start + a b for kRows rows and kVectors vectors of columns. `a_row` and `a_inner` are a's strides.
template <int kRows, int kVectors>
WETAS_INLINE void Block(int64_t inner, const float* a, int64_t a_row, int64_t a_inner, const float* b,
                        const float* start, int64_t start_row, float* out, int64_t out_row) {
  V total[kRows][kVectors] = {};
  WETAS_UNROLL for (int r = 0; r < kRows; ++r)
    WETAS_UNROLL for (int v = 0; v < kVectors; ++v) {
      __builtin_prefetch(start + r * start_row + v * W);
      __builtin_prefetch(out + r * out_row + v * W, 1);
    }
  _Pragma("GCC unroll 2") for (int64_t k = 0; k < inner; ++k, a += a_inner, b += kVectors * W) {
    V right[kVectors];
    WETAS_UNROLL for (int v = 0; v < kVectors; ++v) right[v] = S::Load(b + v * W);
    WETAS_UNROLL for (int r = 0; r < kRows; ++r) {
      const V left = S::Splat(a[r * a_row]);
      WETAS_UNROLL for (int v = 0; v < kVectors; ++v) total[r][v] += left * right[v];
    }
  }
  WETAS_UNROLL for (int r = 0; r < kRows; ++r)
    WETAS_UNROLL for (int v = 0; v < kVectors; ++v)
      S::Store(out + r * out_row + v * W, total[r][v] + S::Load(start + r * start_row + v * W));
}

template <int kVectors>
void PanelProduct(int64_t rows, int64_t inner, int64_t width, const float* a, int64_t a_row, int64_t a_inner,
                  const float* b, const float* start, int64_t start_row, float* out) {
  for (int64_t j = 0; j < width; j += kVectors * W, b += inner * kVectors * W) {
    int64_t i = 0;
#define WETAS_ROWS(n)                                                                                  \
  for (; i + n <= rows; i += n)                                                                        \
    Block<n, kVectors>(inner, a + i * a_row, a_row, a_inner, b, start + i * start_row + j, start_row, \
                       out + i * width + j, width)
    WETAS_ROWS((W == 16 && kVectors == 2 ? 8 : 6));  // As many accumulators as the registers hold.
    WETAS_ROWS(2);
    WETAS_ROWS(1);
  }
}

// Computes out[rows, width] = start + a[rows, inner] b[inner, width], where b is laid out in panels. With a `start_row`
// of 0, `start` is one row that is added to all, as a bias is.
void Product(int64_t rows, int64_t inner, int64_t width, const float* a, int64_t a_row, int64_t a_inner,
             const float* b, const float* start, int64_t start_row, float* out) {
  const auto product = Panel(width) == 2 * W ? PanelProduct<2> : PanelProduct<W == 16 ? 4 : 2>;
  product(rows, inner, width, a, a_row, a_inner, b, start, start_row, out);
}

void ToPanels(const float* matrix, int64_t rows, int64_t width, float* packed) {
  const int64_t panel = Panel(width);
  for (int64_t first = 0; first < width; first += panel)
    for (int64_t k = 0; k < rows; ++k, packed += panel)
      for (int64_t j = 0; j < panel; j += W) S::Store(packed + j, S::Load(matrix + k * width + first + j));
}

void Pack(const float* matrix, int64_t width, bool transpose, float* packed) {
  if (!transpose) return ToPanels(matrix, width, width, packed);
  const int64_t panel = Panel(width);
  for (int64_t j = 0; j < width; j += W)
    for (int64_t k = 0; k < width; k += W) {
      V tile[W];
      WETAS_UNROLL for (int i = 0; i < W; ++i) tile[i] = S::Load(matrix + (j + i) * width + k);
      S::Transpose(tile);
      WETAS_UNROLL for (int i = 0; i < W; ++i)
        S::Store(packed + j / panel * width * panel + (k + i) * panel + j % panel, tile[i]);
    }
}

// Returns the gate tanh(u) * sigmoid(u), and writes its derivative to `slope` if that is not null. With e = exp(-u) the
// gate is (1 - e) / (1 + e^2), which takes one exponential and one division.
WETAS_INLINE V Gate(V u, V* slope) {
  const V power = -S::Larger(S::Splat(-40), -S::Larger(S::Splat(-40), u * -1.44269504f));
  const V fraction = S::Fraction(power);
  const V e = S::Scale(S::Exp2Fraction(fraction), power - fraction);
  const V reciprocal = 1 / (1 + e * e), z = (1 - e) * reciprocal;
  if (slope) *slope = e * reciprocal * (1 + 2 * e * z);
  return z;
}

void AddColumnSums(const float* matrix, int64_t rows, int64_t width, float* sums) {
  for (int64_t j = 0; j < width; j += W) {
    V total{};
    for (int64_t i = 0; i < rows; ++i) total += S::Load(matrix + i * width + j);
    S::Store(sums + j, S::Load(sums + j) + total);
  }
}

// Returns a block's dilation, taps^block. It stops growing once it exceeds the window, where a tap reads nothing.
int64_t Dilation(StackShape shape, int64_t block) {
  int64_t dilation = 1;
  while (block-- > 0 && dilation <= shape.time) dilation *= shape.taps;
  return dilation;
}

size_t ScratchBytes(StackShape shape) { return (2 * shape.time + 3 * kTile + 1) * shape.width * sizeof(float); }

void Forward(StackShape shape, const float* input, const float* packed, const float* biases, float* skip,
             float* saved, float* scratch) {
  const auto [time, width, blocks, taps] = shape;
  const int64_t square = width * width, plane = time * width;
  float *zero = scratch, *z = zero + width, *streams = z + kTile * width;
  Fill(zero, width, 0.f);
  auto stream = [&](int64_t n) { return saved ? saved + 2 * n * plane : streams + n % 2 * plane; };
  std::memcpy(stream(0), input, plane * sizeof(float));
  for (int64_t n = 0; n < blocks; ++n, packed += (taps + 2) * square, biases += 2 * width) {
    const float* x = stream(n);
    for (int64_t t = 0; t < time; t += kTile) {
      const int64_t rows = Min(kTile, time - t), at = t * width;
      float* u = saved ? stream(n) + plane + at : z;
      Product(rows, width, width, x + at, width, 1, packed + (taps - 1) * square, biases, 0, u);
      for (int64_t k = 0; k < taps - 1; ++k) {
        const int64_t shift = (taps - 1 - k) * Dilation(shape, n), skipped = Max<int64_t>(0, shift - t);
        if (skipped >= rows) continue;
        float* part = u + skipped * width;
        Product(rows - skipped, width, width, x + at + (skipped - shift) * width, width, 1, packed + k * square, part,
                width, part);
      }
      for (int64_t i = 0; i < rows * width; i += W) S::Store(z + i, Gate(S::Load(u + i), nullptr));
      Product(rows, width, width, z, width, 1, packed + (taps + 1) * square, n ? skip + at : zero, n ? width : 0,
              skip + at);
      if (n == blocks - 1) continue;  // Nothing reads the last residual.
      float* next = stream(n + 1) + at;
      Product(rows, width, width, z, width, 1, packed + taps * square, x + at, width, next);
      for (int64_t i = 0; i < rows; ++i)
        for (int64_t j = 0; j < width; j += W)
          S::Store(next + i * width + j, S::Load(next + i * width + j) + S::Load(biases + width + j));
    }
  }
}

void Backward(StackShape shape, const float* saved, const float* transposed, const float* skip_grad, float* x_grad,
              float* matrices_grad, float* biases_grad, float* scratch) {
  const auto [time, width, blocks, taps] = shape;
  const int64_t square = width * width, plane = time * width;
  float *zero = scratch, *z = zero + width, *u_grad = z + kTile * width, *panels = u_grad + kTile * width;
  Fill(zero, width, 0.f), Fill(x_grad, plane, 0.f);
  // grad += left^T right, over `rows` points.
  auto add_outer = [&, width = width](int64_t rows, const float* left, const float* right, float* grad) {
    ToPanels(right, rows, width, panels);
    Product(width, rows, width, left, 1, width, panels, grad, width, grad);
  };
  for (int64_t n = blocks - 1; n >= 0; --n) {
    const float *x = saved + 2 * n * plane, *u = x + plane, *weights = transposed + n * (taps + 2) * square;
    float *grads = matrices_grad + n * (taps + 2) * square, *bias_grads = biases_grad + 2 * n * width;
    const bool has_residual = n < blocks - 1;
    // x_grad is updated in place: a tile changes only its own rows and earlier ones, after reading its own.
    for (int64_t t = 0; t < time; t += kTile) {
      const int64_t rows = Min(kTile, time - t), at = t * width;
      Product(rows, width, width, skip_grad + at, width, 1, weights + (taps + 1) * square, zero, 0, u_grad);
      if (has_residual)
        Product(rows, width, width, x_grad + at, width, 1, weights + taps * square, u_grad, width, u_grad);
      for (int64_t i = 0; i < rows * width; i += W) {
        __builtin_prefetch(x + at + i, 0, 2);
        V slope;
        S::Store(z + i, Gate(S::Load(u + at + i), &slope));
        S::Store(u_grad + i, S::Load(u_grad + i) * slope);
      }
      add_outer(rows, z, skip_grad + at, grads + (taps + 1) * square);
      if (has_residual) {
        add_outer(rows, z, x_grad + at, grads + taps * square);
        AddColumnSums(x_grad + at, rows, width, bias_grads + width);
      }
      AddColumnSums(u_grad, rows, width, bias_grads);
      for (int64_t k = 0; k < taps; ++k) {
        const int64_t shift = (taps - 1 - k) * Dilation(shape, n), skipped = Max<int64_t>(0, shift - t);
        if (skipped >= rows) continue;
        const int64_t source = at + (skipped - shift) * width;
        const float* part = u_grad + skipped * width;
        add_outer(rows - skipped, x + source, part, grads + k * square);
        Product(rows - skipped, width, width, part, width, 1, weights + k * square, x_grad + source, width,
                x_grad + source);
      }
    }
  }
}

}  // namespace

const wetas::StackKernel wetas::WETAS_PATH::kStack = {ScratchBytes, Pack, Forward, Backward};
