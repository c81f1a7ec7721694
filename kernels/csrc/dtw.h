// The soft-DTW kernel's interface. dtw.cc implements it once per vector path.
#pragma once

#include <cstddef>
#include <cstdint>

namespace wetas {

// A batch of problems. Arrays are dense, with the batch first; outputs that are null are not computed.
template <class T>
struct DtwBatch {
  int64_t rows, columns;
  int64_t features;  // 0: `cost` is given. Otherwise it is the squared distance of `x` and `y`.
  bool standard;     // Three moves, or the paper's two.
  const T *cost, *x, *y;
  const T* gamma;
  // [batch, rows, 2]: the columns [start, stop) that each row may use. Rows past an example's length are
  // empty, and the last of the others stops at its last column. Null: every cell.
  const int32_t* bounds;
  T *value, *alignment, *x_grad, *y_grad;
  int64_t size;
};

template <class T>
struct DtwKernel {
  int lanes;
  size_t (*scratch_bytes)(const DtwBatch<T>&, int64_t count);
  // Solves examples [first, first + count). More than one needs two moves, `cost`, one gamma and no bounds.
  void (*solve)(const DtwBatch<T>&, int64_t first, int64_t count, void* scratch);
};

struct DtwKernels {
  DtwKernel<float> f32;
  DtwKernel<double> f64;
};

namespace portable { extern const DtwKernels kDtw; }
namespace avx2 { extern const DtwKernels kDtw; }
namespace avx512 { extern const DtwKernels kDtw; }

}  // namespace wetas
