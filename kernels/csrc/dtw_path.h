// Collects the cells of one example's path, which are found from the last to the first, and writes them in order.
#pragma once

#include "dtw_extent.h"

namespace {

class PathWriter {
 public:
  PathWriter() = default;
  PathWriter(wetas::DtwCell* cells, int64_t room, Extent extent)
      : cells_(cells), room_(room), first_(room), extent_(extent) {}

  // Gives the example no path.
  void Abandon() { first_ = room_, is_abandoned_ = true; }

  // Adds a cell, unless it belongs to the frame of open ends. Returns whether the path goes on.
  bool Visit(int64_t row, int64_t column) {
    if (row != row_) row_ = row, start_ = extent_.Start(row), stop_ = extent_.Stop(row);
    // A cost near -1e30 can make up for a forbidden cell. The moves then lead out of the extent, where none are kept.
    if (column < start_ || column >= stop_) Abandon();
    if (is_abandoned_) return false;
    const int32_t frame = extent_.open;
    if (frame <= row && row < extent_.rows - frame) cells_[--first_] = {int32_t(row) - frame, int32_t(column) - frame};
    return true;
  }

  void Finish() {
    const int64_t length = room_ - first_;
    std::memmove(cells_, cells_ + first_, length * sizeof(*cells_));
    Fill(cells_ + length, first_, {-1, -1});
  }

 private:
  wetas::DtwCell* cells_ = nullptr;
  int64_t room_ = 0;
  int64_t first_ = 0;  // The cells so far lie at the end of the room, from this index on.
  int64_t row_ = -1, start_ = 0, stop_ = 0;  // The latest row, and its columns.
  Extent extent_{};
  bool is_abandoned_ = false;
};

}  // namespace
