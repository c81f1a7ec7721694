// One replica of the four networks of networks.py and chain.py, and the gradients of their logits.
//
// All steps are counted with the window's context, so the window's own are those from `margin` to `margin + steps`.
#pragma once

#include <initializer_list>

#include "fast.h"
#include "fast_planes.h"

namespace wetas {
namespace {

constexpr int kMostLevels = 16;  // A window has far fewer than 2^16 steps.
constexpr float kQuiet = 0.03f;
constexpr float kEntryCost = 8.f;
constexpr float kImpossible = -50.f;

struct Dense {
  const float *kernel, *bias;  // [inputs, outputs] and [outputs].
  int64_t inputs, outputs;
};

struct Replica {
  Replica(const Networks& networks, const Grid& grid, int64_t fold) : next(networks.weights + fold * networks.replica_size) {
    const int64_t features = kSigned * grid.channels + 2 * kExcesses, local = networks.local_width;
    const int64_t unet = networks.unet_width;
    chain = Next(kPointwise * grid.channels, 1), sum = Next(kExcesses * grid.channels, 1), slope = *next++;
    local_input = Next(features, local), local_hidden = Next(3 * local, local), local_output = Next(local, 1);
    unet_input = Next(features, unet), unet_output = Next(unet, 1);
    for (int layer = 0; layer < 2 * networks.levels; ++layer) convolutions[layer] = Next(networks.taps * unet, unet);
  }
  Dense Next(int64_t inputs, int64_t outputs) {
    const Dense layer{next, next + inputs * outputs, inputs, outputs};
    return next += (inputs + 1) * outputs, layer;
  }

  const float* next;
  Dense chain, sum;  // Their bias is added after the logarithm.
  float slope;
  Dense local_input, local_hidden, local_output, unet_input, unet_output;
  Dense convolutions[2 * kMostLevels];  // Those on the way down, and then those on the way up.
};

class Ensemble {
 public:
  Ensemble(Arena& arena, const Grid& grid, const Networks& networks)
      : first_(grid.margin),
        stop_(grid.margin + grid.steps),
        span_(stop_ + first_),
        levels_(networks.levels),
        taps_(networks.taps) {
    const int64_t local = networks.local_width, unet = networks.unet_width, padded = RoundUp(span_, 1 << levels_);
    while (2 * average_ <= first_ / 2) average_ *= 2;
    rows_ = arena.Take<const float*>(kExcesses * (grid.channels + 2) + 3 * local + taps_ * unet);
    logits = Plane(arena, kMembers, span_);
    sums_ = Plane(arena, 2, span_), chain_ = Plane(arena, 5, span_);
    local_input_ = Plane(arena, local, span_), local_means_ = Plane(arena, local, span_);
    local_hidden_ = Plane(arena, local, span_), local_grads_ = Plane(arena, 3 * local, span_, average_);
    for (int level = 0; level <= levels_; ++level)
      for (Plane* plane : {down_, pooled_, joined_, up_, down_grads_, up_grads_})
        plane[level] = Plane(arena, unet, padded >> level, taps_);
  }

  // Fills `logits`. The steps from `real` on lie beyond the end of the series.
  WETAS_APART void Forward(const Replica& replica, const Plane& features, const Plane& excess, int64_t real) {
    real_ = real;
    Sums(replica, excess);
    Local(replica, features);
    UNet(replica, features);
  }

  // After `Forward`, turns the gradients of the logits into those of the features and of the two weighted sums.
  // `grads` is zero outside the window's own steps, and the results are right only within them.
  WETAS_APART void Backward(const Replica& replica, const Plane& grads, const Plane& of_features, const Plane& of_sums) {
    ChainBackward(grads[0], of_sums[0]);
    Map(of_sums[1], first_, stop_, [&](int64_t t) { return At(grads[1], t) * replica.slope / (At(sums_[1], t) + kQuiet); });
    of_features.Clear();
    LocalBackward(replica, grads[2], of_features);
    UNetBackward(replica, grads[3], of_features);
  }

  Plane logits;

 private:
  static Plane Rows(Plane plane, int64_t first, int64_t count) {
    return plane.data += first * plane.pitch, plane.rows = count, plane;
  }
  // Lists a plane's rows as the inputs from `place` on, each moved by `shift` steps.
  void List(const Plane& plane, int64_t place = 0, int64_t shift = 0) const {
    for (int64_t row = 0; row < plane.rows; ++row) rows_[place + row] = plane[row] + shift;
  }
  void Apply(const Dense& layer, bool rectified, const Plane& out, int64_t from, int64_t to, int sparse = 0) const {
    Product{rows_, layer.inputs, {layer.kernel, layer.outputs, 1}, layer.bias, rectified, out, sparse}(from, to);
  }
  // Adds to `out` the gradients of the layer's inputs from `input` on, given those of its outputs in the listed rows.
  void Transposed(const Dense& layer, int64_t input, const Plane& out, int64_t from, int64_t to) const {
    Product{rows_, layer.outputs, {layer.kernel + input * layer.outputs, 1, layer.outputs}, nullptr, false, out}(from, to);
  }
  // Passes gradients back through the rectifier that gave `outputs`.
  static void Gate(const Plane& grads, const Plane& outputs) {
    for (int64_t row = 0; row < grads.rows; ++row)
      Map(grads[row], 0, grads.steps, [&](int64_t t) { return At(outputs[row], t) > 0 ? At(grads[row], t) : V{}; });
  }
  // A product writes a few steps too many, and a convolution must find zeros there.
  static void Trim(const Plane& plane, int64_t steps) {
    for (int64_t row = 0; row < plane.rows; ++row) S::Store(plane[row] + steps, V{});
  }

  void Sums(const Replica& replica, const Plane& excess) {
    const float zero = 0;
    List(excess);
    for (int member = 0; member < 2; ++member) {
      const Dense& layer = member ? replica.sum : replica.chain;
      Apply({layer.kernel, &zero, layer.inputs, 1}, false, Rows(sums_, member, 1), first_, stop_);
    }
    Map(logits[1], first_, stop_,
        [&](int64_t t) { return replica.slope * Log(At(sums_[1], t) + kQuiet) + replica.sum.bias[0]; });

    // The recursion works on odds and not on their logarithms. `prior` is a step's odds before its own evidence.
    float *const evidence = chain_[0], *const gain = chain_[1], *const prior[] = {chain_[2], chain_[3]};
    Map(evidence, first_, stop_, [&](int64_t t) { return 3.f * Log1p(At(sums_[0], t)) + replica.chain.bias[0]; });
    Fill(evidence + real_, stop_ - real_, kImpossible);
    Map(gain, first_, stop_, [&](int64_t t) { return Exp(At(evidence, t)); });
    float odds[2] = {};
    for (int64_t i = first_; i < stop_; ++i)
      WETAS_UNROLL for (int way = 0; way < 2; ++way) {
        const int64_t t = way ? span_ - 1 - i : i;
        odds[way] = gain[t] * (prior[way][t] = (odds[way] + Entry()) / (odds[way] + 1));
      }
    Map(logits[0], first_, stop_,
        [&](int64_t t) { return Log(At(prior[0], t) * At(prior[1], t)) + At(evidence, t) + kEntryCost; });
  }

  static float Entry() { return __builtin_expf(-kEntryCost); }

  void ChainBackward(const float* grad, float* of_sum) const {
    float* const of_evidence = chain_[4];
    std::memcpy(of_evidence, grad, span_ * sizeof(float));
    for (int way = 0; way < 2; ++way) {
      float of_prior = 0;  // That of the step which the recursion takes next.
      for (int64_t i = first_; i < stop_; ++i) {
        const int64_t t = way ? i : span_ - 1 - i;
        const float odds = chain_[1][t] * chain_[2 + way][t];
        const float passed = of_prior * (odds / (odds + Entry()) - odds / (odds + 1));
        of_evidence[t] += passed, of_prior = grad[t] + passed;
      }
    }
    for (int64_t t = first_; t < stop_; ++t) of_sum[t] = t < real_ ? 3 * of_evidence[t] / (1 + sums_[0][t]) : 0;
  }

  void Local(const Replica& replica, const Plane& features) {
    const int64_t width = local_input_.rows, from = first_ - average_ + 1;
    List(features);
    Apply(replica.local_input, true, local_input_, from, stop_ + average_ - 1, 2 * kExcesses);
    for (int64_t row = 0; row < width; ++row)
      Map(local_means_[row], from, stop_, [&](int64_t t) { return MeanFrom(local_input_[row], t); });
    List(local_input_), List(local_means_, width, 1 - average_), List(local_means_, 2 * width);
    Apply(replica.local_hidden, true, local_hidden_, first_, stop_);
    List(local_hidden_);
    Apply(replica.local_output, false, Rows(logits, 2, 1), first_, stop_);
  }

  WETAS_INLINE V MeanFrom(const float* row, int64_t t) const {
    V sum{};
    for (int64_t i = 0; i < average_; ++i) sum += At(row, t + i);
    return sum * (1.f / average_);
  }

  void LocalBackward(const Replica& replica, const float* grad, const Plane& of_features) const {
    const int64_t width = local_input_.rows;
    const Plane &of_hidden = local_means_, of_input = Rows(local_grads_, 0, width);
    for (int64_t row = 0; row < width; ++row)
      Map(of_hidden[row], 0, span_, [&](int64_t t) { return At(grad, t) * replica.local_output.kernel[row]; });
    Gate(of_hidden, local_hidden_);
    local_grads_.Clear(), List(of_hidden);
    Transposed(replica.local_hidden, 0, local_grads_, first_, stop_);
    Trim(local_grads_, stop_);
    for (int64_t row = 0; row < width; ++row)
      Map(of_input[row], first_, stop_, [&](int64_t t) {
        const V before = MeanFrom(local_grads_[width + row], t);
        return At(of_input[row], t) + before + MeanFrom(local_grads_[2 * width + row], t + 1 - average_);
      });
    Gate(of_input, local_input_), List(of_input);
    Transposed(replica.local_input, 0, of_features, first_, stop_);
  }

  void Convolve(const Dense& layer, const Plane& in, const Plane& out, int64_t from, int64_t to) const {
    for (int64_t tap = 0; tap < taps_; ++tap) List(in, tap * in.rows, tap - taps_ / 2);
    Apply(layer, true, out, from, to);
  }

  // `of_out` has passed the rectifier already.
  void ConvolveBackward(const Dense& layer, const Plane& of_out, const Plane& of_in) const {
    Trim(of_out, of_out.steps), of_in.Clear();
    for (int64_t tap = 0; tap < taps_; ++tap) {
      List(of_out, 0, taps_ / 2 - tap);
      Transposed(layer, tap * of_in.rows, of_in, 0, of_in.steps);
    }
  }

  // The result at a level, which at the lowest one comes from the way down.
  const Plane& Up(int level) const { return level == levels_ ? down_[level] : up_[level]; }

  void UNet(const Replica& replica, const Plane& features) {
    const int64_t width = down_[0].rows;
    List(features);
    Apply(replica.unet_input, true, down_[0], 0, span_, 2 * kExcesses);
    Trim(down_[0], span_);
    for (int level = 1; level <= levels_; ++level) {
      const Plane& pooled = pooled_[level];
      for (int64_t row = 0; row < width; ++row) Halve(down_[level - 1][row], pooled.steps, 0.5f, pooled[row]);
      Convolve(replica.convolutions[level - 1], pooled, down_[level], 0, pooled.steps);
    }
    for (int level = levels_ - 1; level >= 0; --level) {
      const Plane& joined = joined_[level];
      for (int64_t row = 0; row < width; ++row) Double(Up(level + 1)[row], joined.steps, 1, down_[level][row], joined[row]);
      const Dense& layer = replica.convolutions[2 * levels_ - 1 - level];
      Convolve(layer, joined, up_[level], level ? 0 : first_, level ? joined.steps : stop_);
    }
    List(Up(0));
    Apply(replica.unet_output, false, Rows(logits, 3, 1), first_, stop_);
  }

  void UNetBackward(const Replica& replica, const float* grad, const Plane& of_features) const {
    const int64_t width = down_[0].rows;
    const auto of_up = [&](int level) { return level == levels_ ? down_grads_[level] : up_grads_[level]; };
    of_up(0).Clear();
    for (int64_t row = 0; row < width; ++row)
      Map(of_up(0)[row], first_, stop_, [&](int64_t t) { return At(grad, t) * replica.unet_output.kernel[row]; });
    for (int level = 0; level < levels_; ++level) {
      Gate(up_grads_[level], up_[level]);
      ConvolveBackward(replica.convolutions[2 * levels_ - 1 - level], up_grads_[level], down_grads_[level]);
      const Plane below = of_up(level + 1);
      for (int64_t row = 0; row < width; ++row) Halve(down_grads_[level][row], below.steps, 1, below[row]);
    }
    for (int level = levels_; level > 0; --level) {
      const Plane &of_pooled = up_grads_[level], &above = down_grads_[level - 1];
      Gate(down_grads_[level], down_[level]);
      ConvolveBackward(replica.convolutions[level - 1], down_grads_[level], of_pooled);
      for (int64_t row = 0; row < width; ++row) Double(of_pooled[row], above.steps, 0.5f, above[row], above[row]);
    }
    Gate(down_grads_[0], down_[0]), List(down_grads_[0]);
    Transposed(replica.unet_input, 0, of_features, first_, stop_);
  }

  // Sums pairs of steps into `steps` steps.
  static WETAS_INLINE void Halve(const float* __restrict in, int64_t steps, float gain, float* __restrict out) {
    for (int64_t t = 0; t < steps; ++t) out[t] = (in[2 * t] + in[2 * t + 1]) * gain;
  }
  // Repeats each step, to give `steps` steps, and adds `other`.
  static WETAS_INLINE void Double(const float* __restrict in, int64_t steps, float gain, const float* other, float* out) {
    for (int64_t t = 0; t < steps / 2; ++t)
      out[2 * t] = in[t] * gain + other[2 * t], out[2 * t + 1] = in[t] * gain + other[2 * t + 1];
  }

  const int64_t first_, stop_, span_, levels_, taps_;
  int64_t average_ = 1;  // The steps in each of the local network's two means.
  int64_t real_ = 0;
  const float** rows_;
  Plane sums_, chain_, local_input_, local_means_, local_hidden_, local_grads_;
  Plane down_[kMostLevels], pooled_[kMostLevels], joined_[kMostLevels], up_[kMostLevels];
  Plane down_grads_[kMostLevels], up_grads_[kMostLevels];
};

}  // namespace
}  // namespace wetas
