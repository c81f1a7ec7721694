// The cells of one example that a path may use.
#pragma once

#include "dtw.h"
#include "simd.h"

namespace {

struct Extent {
  const int32_t* bounds;
  int64_t rows, columns;  // Without the padding.

  template <class T>
  Extent(const wetas::DtwBatch<T>& batch, int64_t example)
      : bounds(batch.bounds ? batch.bounds + example * batch.rows * 2 : nullptr), rows(batch.rows), columns(batch.columns) {
    while (rows > 1 && Stop(rows - 1) == 0) --rows;
    columns = Stop(rows - 1);
  }

  int64_t Start(int64_t row) const { return bounds ? bounds[2 * row] : 0; }
  int64_t Stop(int64_t row) const { return bounds ? bounds[2 * row + 1] : columns; }
};

// The solvers write no alignment outside the bounds.
template <class T>
void ClearOutside(const wetas::DtwBatch<T>& batch, int64_t example) {
  const Extent extent(batch, example);
  for (int64_t row = 0; row < batch.rows; ++row) {
    T* const alignment = batch.alignment + (example * batch.rows + row) * batch.columns;
    Fill<T>(alignment, extent.Start(row), 0);
    Fill<T>(alignment + extent.Stop(row), batch.columns - extent.Stop(row), 0);
  }
}

}  // namespace
