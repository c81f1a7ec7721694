// What the networks see of one window. It follows `describe` in steps.py, `measures` in norms.py, and views.py.
#pragma once

#include "fast.h"
#include "fast_planes.h"

namespace wetas {
namespace {

constexpr float kFinest = 0.02f;
constexpr float kLargestValue = 1e30f;
constexpr float kLargestView = 13.8155106f;  // The logarithm of a million.

// Returns the index that `row` maps to in a series of `length` rows that is mirrored at both ends.
WETAS_INLINE int64_t Mirrored(int64_t row, int64_t length) {
  if (row >= 0 && row < length) return row;
  row = (row % (2 * length) + 2 * length) % (2 * length);
  return Min(row, 2 * length - 1 - row);
}

WETAS_INLINE float Limited(float value) { return Min(Max(value, -kLargestValue), kLargestValue); }

// Describes one channel of a window at a time.
class Describer {
 public:
  Describer(Arena& arena, const Grid& grid)
      : span(grid.steps + 2 * grid.margin),
        described(arena, 3 + kBands, span),
        grid_(grid),
        length_(grid.steps * grid.stride + 2 * grid.context),
        reach_(2 * grid.widths[kBands - 1]),
        rows_(arena.Take<int64_t>(length_)),
        x_(arena.Take<float>(length_)),
        totals_(arena.Take<double>(length_ + 1)),
        amplitudes_(arena.Take<double>(kBands * (length_ + 1))) {}

  void Begin(const Window& window) {
    window_ = &window;
    for (int64_t i = 0; i < length_; ++i) rows_[i] = Mirrored(window.start - grid_.context + i, window.rows);
  }

  // Returns the middle row of a step, counted from the window's first row.
  int64_t Middle(int64_t step) const { return rows_[reach_ + step * grid_.stride + grid_.stride / 2] - window_->start; }

  WETAS_APART void Describe(int64_t channel) {
    const float* const column = window_->values + channel * window_->channel_stride;
    const auto value = [&](int64_t i) { return Limited(column[rows_[i] * window_->row_stride]); };
    // A moving average is a difference of running totals. The level is subtracted first, so that rounding does not
    // swallow the small changes of a large value.
    const double level = value(reach_);
    double total = 0;
    for (int64_t i = 0; i < length_; ++i) totals_[i + 1] = total += (x_[i] = value(i)) - level;
    Amplitudes();

    const int64_t stride = grid_.stride;
    for (int64_t step = 0; step < span; ++step) {
      const float* const x = x_ + reach_ + step * stride;
      float sum = x[0], lowest = sum, highest = sum;
      for (int64_t i = 1; i < stride; ++i) sum += x[i], lowest = Min(lowest, x[i]), highest = Max(highest, x[i]);
      described[0][step] = sum / stride, described[1][step] = lowest, described[2][step] = highest;
    }
    for (int band = 0; band < kBands; ++band) {
      const int64_t width = grid_.widths[band];
      const double *const before = Band(band) + reach_ - width, *const after = before + 2 * width + 1;
      const double share = 1.0 / ((2 * width + 1) * stride);
      float* const out = described[3 + band];
      if (stride == 1) {  // The compiler turns this case into vector code.
        for (int64_t step = 0; step < span; ++step) out[step] = (after[step] - before[step]) * share;
        continue;
      }
      for (int64_t step = 0, i = 0; step < span; ++step) {
        double sum = 0;
        for (; i < (step + 1) * stride; ++i) sum += after[i] - before[i];
        out[step] = sum * share;
      }
    }
  }

  const int64_t span;
  const Plane described;  // The mean, the lowest and the highest value of each step, and then the bands.

 private:
  double* Band(int band) const { return amplitudes_ + band * (length_ + 1); }

  // Computes, for each band, the running total of the distance between its two moving averages.
  void Amplitudes() {
    const int64_t first = reach_ / 2, stop = length_ - first;
    for (int band = 0; band < kBands; ++band) {
      const int64_t width = grid_.widths[band], half = width / 2;
      const double shorter = 1.0 / width, longer = 1.0 / (2 * width + 1), *__restrict const totals = totals_;
      double* __restrict const out = Band(band) + 1;
      for (int64_t i = first; i < stop; ++i)
        out[i] = __builtin_fabs((totals[i + half + 1] - totals[i - half]) * shorter -
                                (totals[i + width + 1] - totals[i - width]) * longer);
    }
    double sums[kBands] = {};
    for (int64_t i = first; i < stop; ++i)
      WETAS_UNROLL for (int band = 0; band < kBands; ++band) Band(band)[i + 1] = sums[band] += Band(band)[i + 1];
  }

  const Grid grid_;
  const int64_t length_, reach_;
  int64_t* const rows_;
  float* const x_;
  double *const totals_, *const amplitudes_;
  const Window* window_ = nullptr;
};

// One channel of a packed norm.
struct Norm {
  float centre() const { return data[0]; }
  float scale() const { return data[channels]; }
  float noise() const { return data[2 * channels]; }
  float low(int measure) const { return data[(3 + measure) * channels]; }
  float high(int measure) const { return data[(3 + kMeasures + measure) * channels]; }
  float band(int band) const { return data[(3 + 2 * kMeasures + band) * channels]; }

  const float* data;
  int64_t channels;
};

// Computes the features and the excesses of one window at a time.
class Viewer {
 public:
  Viewer(Arena& arena, const Grid& grid, const Shared& shared)
      : span(grid.steps + 2 * grid.margin),
        features(arena, kSigned * grid.channels + 2 * kExcesses, span),
        excess(arena, kExcesses * grid.channels, span),
        grid_(grid),
        shared_(shared),
        smoothing_(Max<int64_t>(3, grid.widths[kBands - 1] / grid.stride) | 1),
        describer_(arena, grid),
        levels_(arena, kLevels, span, smoothing_),
        bins_(arena.Take<int64_t>(span)) {
    for (int place = 0; place < kExcesses; ++place) places_[shared.order[place]] = place;
  }

  WETAS_APART void View(const Window& window) {
    describer_.Begin(window);
    for (int64_t step = 0; step < span && window.period > 1; ++step) {
      const int64_t place = ((window.position + describer_.Middle(step)) % window.period + window.period) % window.period;
      bins_[step] = place * window.bins / window.period;
    }
    for (int kind = 0; kind < 2 * kExcesses; ++kind) Fill(Joint(kind), features.pitch, 0.f);
    for (int64_t channel = 0; channel < grid_.channels; ++channel) {
      describer_.Describe(channel);
      Levels(window, channel);
      Signed({window.norm + channel, grid_.channels}, channel);
      Excesses({window.norm + channel, grid_.channels}, channel);
    }
    for (int kind = kExcesses; kind < 2 * kExcesses; ++kind) {
      float* const total = Joint(kind);
      Map(total, 0, span, [&](int64_t t) { return AnyPositive(At(total, t)) ? Rounded(Log1p(At(total, t))) : V{}; });
    }
  }

  const int64_t span;
  const Plane features;  // [kSigned, channels], then the largest excess of each kind, and then their totals.
  const Plane excess;    // [kExcesses, channels]

 private:
  float* Joint(int row) const { return features[kSigned * grid_.channels + row]; }

  // Fills `levels_` with the value, its drift, its seasonal residual, and that residual smoothed.
  void Levels(const Window& window, int64_t channel) const {
    const int64_t channels = grid_.channels, half = smoothing_ / 2;
    const float *const mean = describer_.described[0], centre = window.norm[channel];
    const float* const profile = window.norm + (3 + 2 * kMeasures + kBands) * channels + channel * window.bins;
    const float drift = window.levels[channel], offset = window.levels[channels + channel];
    float* const residual = levels_[2];
    Map(levels_[0], 0, span, [&](int64_t t) { return At(mean, t) - centre; });
    Map(levels_[1], 0, span, [&](int64_t t) { return At(levels_[0], t) - drift; });
    if (window.period > 1) {
      for (int64_t t = 0; t < span; ++t) residual[t] = mean[t] - profile[bins_[t]] - offset;
    } else {
      Map(residual, 0, span, [&](int64_t t) { return At(mean, t) - profile[0] - offset; });
    }
    for (int64_t i = 0; i < half; ++i)
      residual[-1 - i] = residual[Mirrored(-1 - i, span)], residual[span + i] = residual[Mirrored(span + i, span)];
    Map(levels_[3], 0, span, [&](int64_t t) {
      V sum{};
      for (int64_t i = -half; i <= half; ++i) sum += At(residual, t + i);
      return sum / float(smoothing_);
    });
  }

  void Signed(Norm own, int64_t channel) const {
    const int64_t channels = grid_.channels;
    const Plane& seen = describer_.described;
    const float typical = shared_.typical[channel], centre = shared_.norm[channel], least = kFinest * own.scale();
    const auto put = [&](int kind, auto view) {
      Map(features[kind * channels + channel], 0, span,
          [&](int64_t t) { return Rounded(Clip(view(t), -kLargestView, kLargestView)); });
    };
    const auto put_standardised = [&](int kind, auto view) {
      const float* const moments = shared_.moments + kind * channels + channel;
      const float mean = moments[0], gain = 1 / moments[(1 + kBands) * channels];
      put(kind, [&](int64_t t) { return (Clip(view(t), -kLargestView, kLargestView) - mean) * gain; });
    };
    put_standardised(0, [&](int64_t t) { return Arcsinh((At(seen[0], t) - centre) / typical); });
    for (int level = 0; level < 3; ++level) {
      const float scale = level < 2 ? own.scale() : own.noise();
      put(1 + kBands + level, [&](int64_t t) { return Arcsinh(At(levels_[level], t) / scale); });
    }
    for (int band = 0; band < kBands; ++band) {
      const float *const amplitude = seen[3 + band], usual = own.band(band) + least;
      put_standardised(1 + band, [&](int64_t t) { return Log(At(amplitude, t) / typical + kFinest / 2); });
      put(4 + kBands + band, [&](int64_t t) { return Log((At(amplitude, t) + least) / usual); });
    }
  }

  void Excesses(Norm own, int64_t channel) const {
    const Plane& seen = describer_.described;
    const Norm common{shared_.norm + channel, grid_.channels};
    const float typical = shared_.typical[channel];
    // `value(t, side)` is the highest value of the measure in a step if `side` is 2, and the lowest if it is 1.
    const auto put = [&](int above, int below, Norm norm, int measure, float scale, auto value) {
      const float low = norm.low(measure), high = norm.high(measure), unit = (high - low) / 4 + kFinest * scale;
      PutExcess(above, channel, unit, [&](int64_t t) { return value(t, 2) - high; });
      PutExcess(below, channel, unit, [&](int64_t t) { return low - value(t, 1); });
    };
    for (int level = 0; level < kLevels - 1; ++level)
      put(level, kMeasures + level, own, level, own.scale(),
          [&](int64_t t, int side) { return At(levels_[level], t) + (At(seen[side], t) - At(seen[0], t)); });
    for (int measure = kLevels - 1; measure < kMeasures; ++measure) {
      const float* const row = measure < kLevels ? levels_[measure] : seen[3 + measure - kLevels];
      const auto value = [&](int64_t t, int) { return At(row, t); };
      put(measure, kMeasures + measure, own, measure, own.scale(), value);
      const int above = 2 * kMeasures + 1 + measure - kLevels;
      if (measure >= kLevels) put(above, above + 1 + kBands, common, measure, typical, value);
    }
    put(2 * kMeasures, 2 * kMeasures + 1 + kBands, common, 0, typical,
        [&](int64_t t, int side) { return At(seen[side], t) - common.centre(); });
  }

  // Stores one kind of excess of a channel, and updates that kind's largest value and total over the channels.
  // Most steps lie within their range, and skip the logarithm.
  template <class Beyond>
  WETAS_INLINE void PutExcess(int kind, int64_t channel, float unit, Beyond beyond) const {
    float *const largest = Joint(places_[kind]), *const total = Joint(kExcesses + places_[kind]);
    Map(excess[places_[kind] * grid_.channels + channel], 0, span, [&](int64_t t) {
      const V distance = beyond(t);
      if (!AnyPositive(distance)) return V{};
      const V value = Clip(Log1p(S::Larger(distance, V{}) / unit), 0, kLargestView);
      S::Store(largest + t, S::Larger(At(largest, t), Rounded(value)));
      S::Store(total + t, At(total, t) + value);
      return Rounded(value);
    });
  }

  const Grid grid_;
  const Shared& shared_;
  const int64_t smoothing_;
  Describer describer_;
  const Plane levels_;
  int64_t* const bins_;
  int places_[kExcesses];
};

}  // namespace
}  // namespace wetas
