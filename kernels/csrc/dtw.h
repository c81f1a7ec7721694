// The interface of the CPU kernel for soft-DTW. dtw.cc implements it once for each vector path.
//
// The kernel's files share these terms:
// - R is the soft minimum of the costs of all paths into a cell.
// - A move's share is the probability that a path into a cell arrives by that move. The forward pass keeps the shares.
// - The seed is the last cell's probability, from which the backward pass starts. It is 0 if no path exists.
// - A lane is one element of a vector, and a vector has W lanes.
//
// There are three solvers, and dtw_batch.h chooses among them:
// - Strips (dtw_strips.h) put neighbouring rows into the lanes.
// - Chunks (dtw_chunks.h) put stretches of one row into the lanes.
// - Lanes (dtw_lanes.h) put a whole pair of series into each lane.
#pragma once

#include <cstddef>
#include <cstdint>

namespace wetas {

// The size of one example without its padding, and its band. A negative band means that there is none.
struct DtwSize {
  int32_t rows, columns, band;
};

struct DtwCell {
  int32_t row, column;
};

// A batch of problems. Arrays are dense, with the batch first; outputs that are null are not computed.
template <class T>
struct DtwBatch {
  int64_t size, rows, columns;
  int64_t features;  // 0 if `cost` is given. Otherwise the cost is the squared distance of `x` and `y`.
  bool standard;     // Whether paths have the three standard moves, or only the paper's two.
  bool open;         // Each example has a frame around it that frees its ends. _open_ends.py explains it.
  bool packed;       // A row of `cost` and `alignment` starts at its band's first column, and `columns` is its width.
  const T *cost, *x, *y;
  const T* gamma;
  const DtwSize* sizes;  // Null if every example may use every cell.
  T *value, *alignment, *x_grad, *y_grad;
  DtwCell* path;      // Each example's cheapest path, then (-1, -1). It needs a cost and a gamma of 0.
  int64_t path_room;  // The number of cells that `path` has for each example.
};

// One of two collections whose series are all compared with each other.
template <class T>
struct DtwCollection {
  int64_t count, points;   // The number of series, and the points of each, with the padding.
  const T* series;
  const int32_t* lengths;
  const int32_t* order;    // The series' indices by length, so that those in one vector are about equally long.
  int64_t stride;          // How far apart the results of two neighbouring series lie in `DtwPairs::values`.
};

template <class T>
struct DtwPairs {
  DtwCollection<T> x, y;
  int64_t features;
  bool standard, open;
  bool symmetric;  // Whether x is y. Each pair is then solved once and written twice.
  T gamma;
  int32_t band;
  T* values;
};

template <class T>
struct DtwKernel {
  int lanes;
  // Returns how many examples one call of `solve` should take, if this many threads share the batch.
  int64_t (*group)(const DtwBatch<T>&, int64_t threads);
  size_t (*scratch_bytes)(const DtwBatch<T>&, int64_t group);
  // Solves examples [first, first + count), where `count` is at most the group.
  void (*solve)(const DtwBatch<T>&, int64_t first, int64_t count, void* scratch);
  size_t (*pairs_scratch_bytes)(const DtwPairs<T>&);
  // Compares x's series [x_first, x_stop) with one vector of y's series, from `y_first` on. These are places in
  // `order`.
  void (*solve_pairs)(const DtwPairs<T>&, int64_t x_first, int64_t x_stop, int64_t y_first, void* scratch);
};

struct DtwKernels {
  DtwKernel<float> f32;
  DtwKernel<double> f64;
};

namespace portable { extern const DtwKernels kDtw; }
namespace avx2 { extern const DtwKernels kDtw; }
namespace avx512 { extern const DtwKernels kDtw; }

}  // namespace wetas
