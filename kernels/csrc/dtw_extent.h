// The cells of one example that a path may use. _region.py has the same formulas for the other back ends.
#pragma once

#include "dtw.h"
#include "simd.h"

namespace {

using wetas::DtwBatch;
using wetas::DtwSize;

struct Extent {
  int64_t rows, columns;  // The example's size, without the padding.
  int64_t reach;          // The band times the shorter length. It is negative without a band.
  bool open;

  Extent() = default;
  Extent(DtwSize size, bool open)
      : rows(size.rows), columns(size.columns), reach(size.band * Min(rows, columns)), open(open) {}
  template <class T>
  Extent(const DtwBatch<T>& batch, int64_t example)
      : Extent(batch.sizes ? batch.sizes[example] : DtwSize{0, 0, -1}, batch.open) {
    if (!batch.sizes) rows = batch.rows, columns = batch.columns, reach = -1;
  }

  bool operator==(const Extent& other) const {
    return rows == other.rows && columns == other.columns && reach == other.reach;
  }

  // A row may use the columns [Start, Stop). Both only grow from one row to the next.
  int64_t Start(int64_t row) const {
    return reach < 0 ? open && row > 0 : Max<int64_t>(row * columns - reach, 0) / rows;
  }
  int64_t Stop(int64_t row) const {
    if (reach < 0) return columns - (open && row < rows - 1);
    return Min(((row + 1) * columns + reach + rows - 1) / rows, columns);
  }

  // Returns an upper bound on the columns that `count` neighbouring rows span together.
  int64_t Span(int64_t count) const {
    return reach < 0 ? columns : Min((count * columns + 2 * reach) / rows + 2, columns);
  }

  // Returns an upper bound on the steps that solve the example in strips of `lanes` rows.
  int64_t StripSteps(int lanes) const { return RoundUp(rows, lanes) / lanes * (Span(lanes) + lanes); }
};

// Returns the offset of a row's column 0 in `cost` and in `alignment`. A packed row holds only the columns from `start`
// on, so its column 0 is imaginary.
template <class T>
int64_t RowOffset(const DtwBatch<T>& batch, int64_t example, int64_t row, int64_t start) {
  return (example * batch.rows + row) * batch.columns - (batch.packed ? start : 0);
}

// Sets the alignment to 0 outside the extent, where the solvers write nothing.
template <class T>
void ClearOutside(const DtwBatch<T>& batch, int64_t example) {
  const Extent extent(batch, example);
  for (int64_t row = 0; row < batch.rows; ++row) {
    T* const alignment = batch.alignment + RowOffset(batch, example, row, 0);
    int64_t start = row < extent.rows ? extent.Start(row) : 0, stop = row < extent.rows ? extent.Stop(row) : 0;
    if (batch.packed) stop -= start, start = 0;
    Fill<T>(alignment, start, 0);
    Fill<T>(alignment + stop, batch.columns - stop, 0);
  }
}

}  // namespace
