// Computes the running baselines of a series, in the same way as `_running` in norms.py.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>

namespace wetas {

constexpr int kBaselineWindows = 5;  // This number must equal _BASELINE_WINDOWS in norms.py.

// `medians` and `levels` are [windows, lanes], `recent` is [kBaselineWindows, lanes], and `low` and `high` are [lanes].
inline void RunBaselines(int64_t windows, int64_t lanes, const float* medians, const float* low, const float* high,
                         float* recent, float* levels) {
  for (int64_t lane = 0; lane < lanes; ++lane) {
    float entries[kBaselineWindows], sorted[kBaselineWindows];
    const auto middle = [&] {
      std::copy_n(entries, kBaselineWindows, sorted), std::sort(sorted, sorted + kBaselineWindows);
      return sorted[kBaselineWindows / 2];
    };
    for (int i = 0; i < kBaselineWindows; ++i) entries[i] = recent[i * lanes + lane];
    float level = middle();
    for (int64_t window = 0; window < windows; ++window) {
      const float median = medians[window * lanes + lane], change = median - level;
      const bool followed = (low[lane] <= change && change <= high[lane]) || std::abs(median) < std::abs(level);
      std::copy(entries + 1, entries + kBaselineWindows, entries);
      entries[kBaselineWindows - 1] = followed ? median : level;
      levels[window * lanes + lane] = level = middle();
    }
    for (int i = 0; i < kBaselineWindows; ++i) recent[i * lanes + lane] = entries[i];
  }
}

}  // namespace wetas
