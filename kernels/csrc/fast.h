// The fast preset on one CPU thread: a window's logits, the channels behind them, and the gradient of its loss.
//
// It computes what wetas_jax/methods/fast computes with NumPy and JAX, and the tests compare the two. A window's
// result does not depend on the other windows of a call. fast.cc implements this once per vector path.
//
// Python fills these structs from arrays of int64 (wetas_jax/methods/fast/kernel.py), so every field has 8 bytes.
#pragma once

#include <cstdint>

namespace wetas {

constexpr int kBands = 4;
constexpr int kLevels = 4;
constexpr int kMeasures = kLevels + kBands;
constexpr int kSigned = 4 + 2 * kBands;
constexpr int kExcesses = 2 * (kMeasures + 1 + kBands);
constexpr int kPointwise = 8;
constexpr int kMembers = 4;
constexpr int kFolds = 3;

// The fields of `Grid` in steps.py, and the number of channels.
struct Grid {
  int64_t stride, steps, margin, context, widths[kBands], channels;
};

struct Window {
  const float* values;  // The whole series, which is mirrored beyond its ends.
  int64_t rows, row_stride, channel_stride;
  int64_t start;
  // `means` and `describe` read none of the fields below.
  int64_t position;     // Where the window begins within the season.
  const float* levels;  // [2, channels]: its baselines.
  const float* norm;    // Centre, scale, noise, low, high, bands and the season's profile, one after the other.
  int64_t period, bins;
};

// The norm that all series share, as in `Shared` in views.py. `norm` is packed like that of a window.
struct Shared {
  const float *norm, *typical, *moments;
  int64_t order[kExcesses];  // The kinds of excess, in the order in which the networks see them.
};

// `weights` holds each replica in turn, in the order in which `Replica` in fast_networks.h reads them.
struct Networks {
  const float* weights;
  int64_t replica_size, local_width, unet_width, levels, taps;
};

// A call's inputs. Each function reads only those that it needs.
struct Task {
  const Grid* grid;
  const Window* windows;
  int64_t count;
  const Shared* shared;
  const Networks* networks;
  // For `contributions`, `given` is [count, steps]: the share of each step that is marked.
  // For `held_out`, it is [count]: the fold of each window.
  const float* given;
};

// Some windows of a training batch. The fields are those of `Seen` and `Terms` in inputs.py and fused.py.
struct Lesson {
  Grid grid;  // Only its steps, its margin and its channels are read.
  Networks networks;
  int64_t count;
  const uint16_t *features, *excess;  // These hold bfloat16 values, laid out as [count, steps, kinds].
  const float* noise;                 // [count, 2, features]: a shift and then a gain for each feature.
  const float* terms;                 // [count, kTerms]
  const float* points;                // [count, steps, 2], or null if no point has a label.
};
enum Term { kFold, kRealSteps, kLabel, kUnlisted, kWeight, kTerms };

// Each function fills `out`, and returns false if there is no memory for its work. `span` is steps + 2 * margin.
struct FastKernel {
  bool (*means)(const Task&, float* out);          // [count, channels, steps]
  bool (*describe)(const Task&, float* out);       // [count, 3 + kBands, channels, span]: mean, lowest, highest, bands.
  bool (*features)(const Task&, float* out);       // [count, features * span + kExcesses * channels * steps], time first.
  bool (*logits)(const Task&, float* out);         // [count, kMembers, steps]
  bool (*held_out)(const Task&, float* out);       // [count, kMembers, steps + 1]: the steps' logits and the window's.
  bool (*contributions)(const Task&, float* out);  // [count, steps, channels]
  bool (*gradient)(const Lesson&, float* out);     // [kFolds * replica_size + 1]: the gradient, and then the loss.
};

namespace portable { extern const FastKernel kFast; }
namespace avx2 { extern const FastKernel kFast; }
namespace avx512 { extern const FastKernel kFast; }

}  // namespace wetas
