// The loss of a training window and its gradient. It follows `FastLearner.losses`, losses.py and chain.py.
#pragma once

#include "fast_networks.h"

namespace wetas {
namespace {

// A member's log-odds that the window is anomalous, after the ensemble's forward pass.
struct WindowLogit {
  WindowLogit(const Ensemble& ensemble, int member, int64_t first, int64_t real) {
    if (member == 0) {  // The chain's logit is the logarithm of the weight of the layouts that hold a segment.
      const float total = ensemble.ChainTotal();
      anomalous = -__builtin_expm1f(-total), value = total + __builtin_logf(anomalous);
      return;
    }
    const float* const logits = ensemble.logits[member];
    anomalous = 1e-12f + Total(first, real, [&](int64_t t) { const V p = Sigmoid(At(logits, t)); return p * p; });
    normal = 1e-12f + Total(first, real, [&](int64_t t) { return Sigmoid(At(logits, t)) * Sigmoid(-At(logits, t)); });
    value = __builtin_logf(anomalous) - __builtin_logf(normal);
  }

  float value;
  // For the chain, `anomalous` is the window's probability. Otherwise these are the two sums of the linear softmax.
  float anomalous, normal = 0;
};

// Computes the loss and the gradient of each training window, under the replicas that train on its fold.
class Teacher {
 public:
  Teacher(Arena& arena, const Lesson& lesson)
      : lesson_(lesson),
        first_(lesson.grid.margin),
        stop_(first_ + lesson.grid.steps),
        ensemble_(arena, lesson.grid, lesson.networks),
        features_(arena, kSigned * lesson.grid.channels + 2 * kExcesses, stop_ + first_),
        excess_(arena, kExcesses * lesson.grid.channels, stop_ + first_),
        points_(arena, 2, stop_ + first_),
        grads_(arena, kMembers, stop_ + first_) {}

  // Returns the weighted loss of one window, and adds its gradient to `of_weights`.
  float Learn(int64_t window, float* of_weights) {
    terms_ = lesson_.terms + window * kTerms;
    real_ = first_ + static_cast<int64_t>(terms_[kRealSteps]);
    Load(window);
    float loss = 0;
    for (int other = 1; other < kFolds; ++other) {
      const Replica replica(lesson_.networks, lesson_.grid, (static_cast<int>(terms_[kFold]) + other) % kFolds);
      ensemble_.Forward(replica, features_, excess_, real_);
      grads_.Clear();
      for (int member = 0; member < kMembers; ++member) {
        loss += WindowLoss(member);
        if (lesson_.points) loss += PointLoss(member);
      }
      ensemble_.Backward(replica, grads_, of_chain_total_, {nullptr, of_weights, lesson_.networks.weights});
    }
    return loss;
  }

 private:
  static constexpr float kShare = 1.f / (kMembers * (kFolds - 1));  // The loss is a mean over members and replicas.

  // Reads `steps` steps of bfloat16 values into a plane, from its step `first` on.
  static WETAS_APART void Widen(const uint16_t* values, int64_t steps, const Plane& out, int64_t first) {
    typedef uint16_t Halves __attribute__((vector_size(2 * W)));
    const int64_t columns = out.rows;
    PutColumns(steps, columns, out, first, [=](int64_t step, int64_t column, int64_t count) WETAS_INLINED {
      // The processor does not foresee reads that go down the columns, so the next steps are fetched ahead.
      __builtin_prefetch(values + Min(step + W, steps - 1) * columns + column);
      Halves halves{};
      std::memcpy(&halves, values + step * columns + column, count * sizeof(uint16_t));
      return (V)(__builtin_convertvector(halves, S::Bits) << 16);
    });
  }

  void Load(int64_t window) const {
    const int64_t span = features_.steps, steps = stop_ - first_;
    Widen(lesson_.features + window * span * features_.rows, span, features_, 0);
    Widen(lesson_.excess + window * steps * excess_.rows, steps, excess_, first_);
    const float *const shift = lesson_.noise + window * 2 * features_.rows, *const gain = shift + features_.rows;
    for (int64_t row = 0; row < features_.rows; ++row)
      Map(features_[row], 0, span, [&](int64_t t) { return (At(features_[row], t) + shift[row]) * gain[row]; });
    for (int64_t i = 0; i < 2 * steps && lesson_.points; ++i)
      points_[i % 2][first_ + i / 2] = lesson_.points[window * 2 * steps + i] * kShare;
  }

  // Returns the cross-entropy of the window's label, and puts its gradient in `grads_` or in `of_chain_total_`.
  float WindowLoss(int member) {
    const WindowLogit window(ensemble_, member, first_, real_);
    // The odds that the window is listed as anomalous are (1 - unlisted) / (unlisted + exp(-logit)).
    const double unlisted = terms_[kUnlisted], against = __builtin_exp(-Max<double>(Min(window.value, 600.f), -600));
    const double odds = (1 - unlisted) / (unlisted + against), weight = terms_[kWeight] * kShare;
    const float of_window = weight * (odds / (1 + odds) - terms_[kLabel]) * against / (unlisted + against);
    if (member == 0) {
      of_chain_total_ = of_window / window.anomalous;
    } else {
      Map(grads_[member], first_, real_, [&](int64_t t) {
        const V p = Sigmoid(At(ensemble_.logits[member], t)), q = Sigmoid(-At(ensemble_.logits[member], t));
        return (2.f * p / window.anomalous - (q - p) / window.normal) * p * q * of_window;
      });
      S::Store(grads_[member] + real_, V{});
    }
    // A chain's logit can exceed the limit of 600 above, and the loss of a normal window then goes on growing with it.
    const double beyond = terms_[kLabel] || unlisted ? 0 : Max(window.value - 600.f, 0.f);
    return weight * (__builtin_log1p(terms_[kLabel] ? 1 / odds : odds) + beyond);
  }

  // Returns the cross-entropy of the labelled points, and adds its gradient to `grads_`.
  float PointLoss(int member) const {
    const float *const logits = ensemble_.logits[member], *const normal = points_[0], *const anomalous = points_[1];
    Map(grads_[member], first_, stop_, [&](int64_t t) {
      const V logit = At(logits, t);
      return At(grads_[member], t) + At(normal, t) * Sigmoid(logit) - At(anomalous, t) * Sigmoid(-logit);
    });
    return Total(first_, stop_, [&](int64_t t) {
      return At(normal, t) * Softplus(At(logits, t)) + At(anomalous, t) * Softplus(-At(logits, t));
    });
  }

  const Lesson& lesson_;
  const int64_t first_, stop_;
  Ensemble ensemble_;
  const Plane features_, excess_;
  const Plane points_;  // The weights of the labels "normal" and "anomalous" in each step.
  const Plane grads_;   // The gradients of the logits.
  const float* terms_ = nullptr;
  int64_t real_ = 0;
  float of_chain_total_ = 0;
};

}  // namespace
}  // namespace wetas
