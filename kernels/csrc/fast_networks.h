// One replica of the four networks of networks.py and chain.py, and the gradients of their logits.
//
// A name such as `of_x` means the gradient with respect to x.
// All steps are counted with the window's context, so the window's own are those from `margin` to `margin + steps`.
#pragma once

#include <initializer_list>

#include "fast.h"
#include "fast_planes.h"

namespace wetas {
namespace {

constexpr int kMostLevels = 16;  // A window has far fewer than 2^16 steps.
constexpr float kQuiet = 0.03f;
constexpr float kImpossible = -50.f;

struct Dense {
  const float *kernel, *bias;  // [inputs, outputs] and [outputs].
  int64_t inputs, outputs;
};

struct Replica {
  Replica(const Networks& networks, const Grid& grid, int64_t fold) : next(networks.weights + fold * networks.replica_size) {
    const int64_t features = kSigned * grid.channels + 2 * kExcesses, local = networks.local_width;
    const int64_t unet = networks.unet_width;
    chain = Next(kPointwise * grid.channels, 1), cost = *next++;
    sum = Next(kExcesses * grid.channels, 1), slope = *next++;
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
  float cost;        // The nats that a segment costs the chain.
  float slope;       // The factor of the logarithm of `sum`.
  Dense local_input, local_hidden, local_output, unet_input, unet_output;
  Dense convolutions[2 * kMostLevels];  // The U-Net's layers on the way down, and then those on the way up.
};

// Says which gradients a backward pass is to give. It leaves out those that are null.
struct Gradients {
  const Plane* of_features;  // These gradients are valid only within the window's own steps.
  // The pass adds to these gradients. They are laid out like `weights`, with room for one more vector after them.
  float* of_weights;
  const float* weights;

  float* Of(const float* weight) const { return of_weights + (weight - weights); }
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
    rows_ = arena.Take<const float*>(kExcesses * (grid.channels + 2) + 3 * local + taps_ * unet + padded);
    logits = Plane(arena, kMembers, span_);
    of_sums = Plane(arena, 2, span_), by_step_ = Plane(arena, padded, Max(local, unet));
    sums_ = Plane(arena, 2, span_), chain_ = Plane(arena, 5, span_);
    local_input_ = Plane(arena, local, span_), local_means_ = Plane(arena, local, span_);
    hidden_grads_ = Plane(arena, local, span_);
    local_hidden_ = Plane(arena, local, span_), local_grads_ = Plane(arena, 3 * local, span_, average_);
    for (int level = 0; level <= levels_; ++level)
      for (Plane* plane : {down_, pooled_, joined_, up_, down_grads_, up_grads_})
        plane[level] = Plane(arena, unet, padded >> level, taps_);
  }

  // Fills `logits`. The steps from `real` on lie beyond the end of the series.
  WETAS_APART void Forward(const Replica& replica, const Plane& features, const Plane& excess, int64_t real) {
    real_ = real, features_ = features, excess_ = excess;
    Sums(replica, excess);
    Local(replica, features);
    UNet(replica, features);
  }

  // After `Forward`, returns the logarithm of the total weight of the chain's layouts, including the empty one.
  float ChainTotal() const {
    return Max(Total(first_, real_, [&](int64_t t) { return Log1p(At(chain_[1], t) * At(chain_[2], t)); }), 1e-30f);
  }

  // After `Forward`, passes the gradients of the logits back, and also fills `of_sums`. `grads` is zero outside the
  // window's own steps. `of_chain_total` is the gradient of `ChainTotal`.
  WETAS_APART void Backward(const Replica& replica, const Plane& grads, float of_chain_total, const Gradients& wanted) {
    wanted_ = wanted;
    if (wanted.of_features) wanted.of_features->Clear();
    SumsBackward(replica, grads, of_chain_total);
    LocalBackward(replica, grads[2]);
    UNetBackward(replica, grads[3]);
  }

  Plane logits;
  Plane of_sums;  // The gradients of the two weighted sums.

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
  // Adds to the gradient of a layer's bias, given the gradients of its outputs in the steps from `from` to `to`.
  // It also lists those steps for `LearnKernel`.
  WETAS_APART void LearnBias(const Dense& layer, const Plane& of_out, int64_t from, int64_t to) {
    if (!wanted_.of_weights) return;
    for (int64_t row = 0; row < of_out.rows; ++row)
      wanted_.Of(layer.bias)[row] += Total(from, to, [&](int64_t t) { return At(of_out[row], t); });
    PutColumns(of_out.rows, to - from, by_step_, 0, [=](int64_t row, int64_t t, int64_t) { return At(of_out[row], from + t); });
    List(Rows(by_step_, 0, to - from));
    learned_from_ = from, learned_to_ = to;
  }
  // Adds to the gradients of the layer's weights for the inputs from `input` on, which are `in` moved by `shift` steps.
  void LearnKernel(const Dense& layer, int64_t input, const Plane& in, int64_t shift = 0) const {
    if (!wanted_.of_weights) return;
    // A row's last vector may reach into the next rows. It adds zeros there, and those rows are stored after it.
    Plane out;
    out.rows = in.rows, out.steps = out.pitch = layer.outputs, out.front = 0;
    out.data = wanted_.Of(layer.kernel + input * layer.outputs);
    const Matrix by_input{in[0] + learned_from_ + shift, 1, in.pitch};
    Product{rows_, learned_to_ - learned_from_, by_input, nullptr, false, out}(0, layer.outputs);
  }
  // Adds to the gradients of the weights of a layer with one output, apart from its bias.
  WETAS_APART void LearnSum(const Dense& layer, const Plane& in, const float* of_out) const {
    for (int64_t row = 0; row < layer.inputs; ++row) {
      V sum{};
      for (int64_t t = first_; t < stop_; t += W) sum += At(in[row], t) * At(of_out, t);
      wanted_.Of(layer.kernel)[row] += S::Sum(sum);
    }
  }
  float OwnTotal(const float* row) const { return Total(first_, stop_, [&](int64_t t) { return At(row, t); }); }
  // Passes the gradient of a logit back to `of_in`, and to the weights of the layer that made that logit from `in`.
  void OutputBackward(const Dense& layer, const Plane& in, const float* grad, const Plane& of_in) const {
    of_in.Clear();
    for (int64_t row = 0; row < in.rows; ++row)
      Map(of_in[row], first_, stop_, [&](int64_t t) { return At(grad, t) * layer.kernel[row]; });
    if (wanted_.of_weights) LearnSum(layer, in, grad), *wanted_.Of(layer.bias) += OwnTotal(grad);
  }
  // Passes gradients back through a layer that reads the features, in the steps from `from` to `to`.
  void InputBackward(const Dense& layer, const Plane& of_out, int64_t from, int64_t to) {
    LearnBias(layer, of_out, from, to), LearnKernel(layer, 0, features_);
    if (wanted_.of_features) List(of_out), Transposed(layer, 0, *wanted_.of_features, first_, stop_);
  }
  // Passes gradients back through the rectifier that gave `outputs`.
  static void Gate(const Plane& grads, const Plane& outputs) {
    for (int64_t row = 0; row < grads.rows; ++row)
      Map(grads[row], 0, grads.steps, [&](int64_t t) { return At(outputs[row], t) > 0 ? At(grads[row], t) : V{}; });
  }
  // Zeroes the vector after `steps`. A product writes a few steps too many, and a convolution must find zeros there.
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
    const float entry = __builtin_expf(-replica.cost);
    for (int64_t i = first_; i < stop_; ++i)
      WETAS_UNROLL for (int way = 0; way < 2; ++way) {
        const int64_t t = way ? span_ - 1 - i : i;
        odds[way] = gain[t] * (prior[way][t] = (odds[way] + entry) / (odds[way] + 1));
      }
    Map(logits[0], first_, stop_,
        [&](int64_t t) { return Log(At(prior[0], t) * At(prior[1], t)) + At(evidence, t) + replica.cost; });
  }

  void SumsBackward(const Replica& replica, const Plane& grads, float of_chain_total) const {
    const float of_cost = ChainBackward(__builtin_expf(-replica.cost), grads[0], of_chain_total, of_sums[0]);
    Map(of_sums[1], first_, stop_, [&](int64_t t) { return At(grads[1], t) * replica.slope / (At(sums_[1], t) + kQuiet); });
    if (!wanted_.of_weights) return;
    LearnSum(replica.chain, excess_, of_sums[0]), LearnSum(replica.sum, excess_, of_sums[1]);
    // The chain's cost follows its offset among the weights, and the slope follows the other sum's offset.
    float *const of_chain = wanted_.Of(replica.chain.bias), *const of_offset = wanted_.Of(replica.sum.bias);
    of_chain[0] += Total(first_, real_, [&](int64_t t) { return At(chain_[4], t); }), of_chain[1] += of_cost;
    of_offset[0] += OwnTotal(grads[1]);
    of_offset[1] += Total(first_, stop_, [&](int64_t t) { return At(grads[1], t) * Log(At(sums_[1], t) + kQuiet); });
  }

  // Fills `of_sum`, and returns the gradient of a segment's cost. `entry` is the exponential of minus that cost.
  float ChainBackward(float entry, const float* grad, float of_total, float* of_sum) const {
    // The gradient of the total with respect to a step's evidence is the probability of that step.
    float* const of_evidence = chain_[4];
    Map(of_evidence, first_, stop_, [&](int64_t t) { return of_total * Sigmoid(At(logits[0], t)); });
    // With respect to the cost, it is minus the expected number of segments, which begin where the odds were low.
    float of_cost = OwnTotal(grad) - of_evidence[first_];
    for (int64_t t = first_ + 1; t < real_; ++t)
      of_cost -= of_evidence[t] * entry / (chain_[1][t - 1] * chain_[2][t - 1] + entry);

    Map(of_evidence, first_, stop_, [&](int64_t t) { return At(of_evidence, t) + At(grad, t); });
    for (int way = 0; way < 2; ++way) {
      float of_prior = 0;  // The gradient of the prior of the step that the forward recursion takes next.
      for (int64_t i = first_; i < stop_; ++i) {
        const int64_t t = way ? i : span_ - 1 - i;
        const float odds = chain_[1][t] * chain_[2 + way][t], entering = entry / (odds + entry);
        const float passed = of_prior * (odds / (odds + entry) - odds / (odds + 1));
        of_cost -= of_prior * entering, of_evidence[t] += passed, of_prior = grad[t] + passed;
      }
      of_cost -= of_prior;
    }
    for (int64_t t = first_; t < stop_; ++t) of_sum[t] = t < real_ ? 3 * of_evidence[t] / (1 + sums_[0][t]) : 0;
    return of_cost;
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

  void LocalBackward(const Replica& replica, const float* grad) {
    const int64_t width = local_input_.rows, from = first_ - average_ + 1, to = stop_ + average_ - 1;
    const Dense& hidden = replica.local_hidden;
    const Plane of_input = Rows(local_grads_, 0, width);
    OutputBackward(replica.local_output, local_hidden_, grad, hidden_grads_);
    Gate(hidden_grads_, local_hidden_);
    LearnBias(hidden, hidden_grads_, first_, stop_), LearnKernel(hidden, 0, local_input_);
    LearnKernel(hidden, width, local_means_, 1 - average_), LearnKernel(hidden, 2 * width, local_means_);
    local_grads_.Clear(), List(hidden_grads_);
    Transposed(hidden, 0, local_grads_, first_, stop_);
    Trim(local_grads_, stop_);
    for (int64_t row = 0; row < width; ++row)
      Map(of_input[row], from, to, [&](int64_t t) {
        const V before = MeanFrom(local_grads_[width + row], t);
        return At(of_input[row], t) + before + MeanFrom(local_grads_[2 * width + row], t + 1 - average_);
      });
    Gate(of_input, local_input_);
    InputBackward(replica.local_input, of_input, from, to);
  }

  void Convolve(const Dense& layer, const Plane& in, const Plane& out, int64_t from, int64_t to) const {
    for (int64_t tap = 0; tap < taps_; ++tap) List(in, tap * in.rows, tap - taps_ / 2);
    Apply(layer, true, out, from, to);
  }

  // Passes gradients back through a convolution. `of_out` has been through `Gate` already, and is zero outside the
  // steps from `from` to `to`.
  void ConvolveBackward(const Dense& layer, const Plane& in, const Plane& of_out, const Plane& of_in, int64_t from,
                        int64_t to) {
    Trim(of_out, of_out.steps), of_in.Clear();
    LearnBias(layer, of_out, from, to);
    for (int64_t tap = 0; tap < taps_; ++tap) LearnKernel(layer, tap * in.rows, in, tap - taps_ / 2);
    from = Max<int64_t>(from - taps_ / 2, 0), to = Min(to + taps_ / 2, of_in.steps);
    for (int64_t tap = 0; tap < taps_; ++tap) {
      List(of_out, 0, taps_ / 2 - tap);
      Transposed(layer, tap * of_in.rows, of_in, from, to);
    }
  }

  // Returns the U-Net's output at a level of the way up. At the coarsest level, that is the end of the way down.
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

  void UNetBackward(const Replica& replica, const float* grad) {
    const int64_t width = down_[0].rows;
    const auto of_up = [&](int level) { return level == levels_ ? down_grads_[level] : up_grads_[level]; };
    OutputBackward(replica.unet_output, Up(0), grad, of_up(0));
    for (int level = 0; level < levels_; ++level) {
      Gate(up_grads_[level], up_[level]);
      ConvolveBackward(replica.convolutions[2 * levels_ - 1 - level], joined_[level], up_grads_[level],
                       down_grads_[level], level ? 0 : first_, level ? joined_[level].steps : stop_);
      const Plane below = of_up(level + 1);
      for (int64_t row = 0; row < width; ++row) Halve(down_grads_[level][row], below.steps, 1, below[row]);
    }
    for (int level = levels_; level > 0; --level) {
      const Plane &of_pooled = up_grads_[level], &above = down_grads_[level - 1];
      Gate(down_grads_[level], down_[level]);
      ConvolveBackward(replica.convolutions[level - 1], pooled_[level], down_grads_[level], of_pooled, 0, of_pooled.steps);
      for (int64_t row = 0; row < width; ++row) Double(of_pooled[row], above.steps, 0.5f, above[row], above[row]);
    }
    Gate(down_grads_[0], down_[0]);
    InputBackward(replica.unet_input, down_grads_[0], 0, span_);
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
  Plane features_, excess_;  // The inputs of the last forward pass.
  Gradients wanted_;
  int64_t learned_from_, learned_to_;  // The steps that `LearnBias` has listed.
  const float** rows_;
  Plane by_step_;  // The gradients of a layer's outputs, with a row for each step.
  Plane sums_, chain_, local_input_, local_means_, local_hidden_, hidden_grads_, local_grads_;
  Plane down_[kMostLevels], pooled_[kMostLevels], joined_[kMostLevels], up_[kMostLevels];
  Plane down_grads_[kMostLevels], up_grads_[kMostLevels];
};

}  // namespace
}  // namespace wetas
