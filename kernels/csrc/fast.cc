// The functions of fast.h. This file is compiled once per vector path.
#include "fast_losses.h"
#include "fast_networks.h"
#include "fast_views.h"

namespace wetas {
namespace {

constexpr float kBound = 8.f;  // A replica's logit is kept between -kBound and kBound, as in learner.py.

WETAS_INLINE V Bounded(V logit) { return kBound - 2 * kBound / (Exp(logit * (2 / kBound)) + 1.f); }

// Returns the step after the window's last one that lies within its series. Steps count from the start of the context.
int64_t RealSteps(const Grid& grid, const Window& window) {
  return grid.margin + Min(grid.steps, (window.rows - window.start + grid.stride - 1) / grid.stride);
}

// Writes some steps of a plane with time first, and returns the end of what it wrote.
float* PutTransposed(const Plane& plane, int64_t from, int64_t to, float* out) {
  for (int64_t t = from; t < to; ++t)
    for (int64_t row = 0; row < plane.rows; ++row) *out++ = plane[row][t];
  return out;
}

bool Means(const Task& task, float* out) {
  const Grid grid = *task.grid;
  for (int64_t i = 0; i < task.count; ++i, out += grid.channels * grid.steps) {
    const Window window = task.windows[i];
    Fill(out, grid.channels * grid.steps, 0.f);
    for (int64_t step = 0, row = window.start; step < grid.steps; ++step)
      for (; row < window.start + (step + 1) * grid.stride; ++row) {
        const float* const values = window.values + Mirrored(row, window.rows) * window.row_stride;
        for (int64_t channel = 0; channel < grid.channels; ++channel)
          out[channel * grid.steps + step] += Limited(values[channel * window.channel_stride]);
      }
    for (int64_t place = 0; place < grid.channels * grid.steps; ++place) out[place] /= grid.stride;
  }
  return true;
}

bool Describe(const Task& task, float* out) {
  Arena arena;
  Describer describer(arena, *task.grid);
  if (arena.failed) return false;
  const int64_t channels = task.grid->channels, span = describer.span;
  for (int64_t i = 0; i < task.count; ++i, out += (3 + kBands) * channels * span) {
    describer.Begin(task.windows[i]);
    for (int64_t channel = 0; channel < channels; ++channel) {
      describer.Describe(channel);
      for (int kind = 0; kind < 3 + kBands; ++kind)
        std::memcpy(out + (kind * channels + channel) * span, describer.described[kind], span * sizeof(float));
    }
  }
  return true;
}

bool Features(const Task& task, float* out) {
  const Grid& grid = *task.grid;
  Arena arena;
  Viewer viewer(arena, grid, *task.shared);
  if (arena.failed) return false;
  for (int64_t i = 0; i < task.count; ++i) {
    viewer.View(task.windows[i]);
    out = PutTransposed(viewer.features, 0, viewer.span, out);
    out = PutTransposed(viewer.excess, grid.margin, grid.margin + grid.steps, out);
  }
  return true;
}

bool Logits(const Task& task, float* out) {
  const Grid& grid = *task.grid;
  Arena arena;
  Viewer viewer(arena, grid, *task.shared);
  Ensemble ensemble(arena, grid, *task.networks);
  const Plane means(arena, kMembers, grid.steps);
  if (arena.failed) return false;
  for (int64_t i = 0; i < task.count; ++i) {
    const int64_t real = RealSteps(grid, task.windows[i]);
    viewer.View(task.windows[i]);
    means.Clear();
    for (int fold = 0; fold < kFolds; ++fold) {
      ensemble.Forward(Replica(*task.networks, grid, fold), viewer.features, viewer.excess, real);
      for (int member = 0; member < kMembers; ++member)
        Map(means[member], 0, grid.steps, [&](int64_t t) {
          return At(means[member], t) + Bounded(At(ensemble.logits[member], grid.margin + t)) * (1.f / kFolds);
        });
    }
    for (int member = 0; member < kMembers; ++member)
      for (int64_t t = 0; t < grid.steps; ++t) *out++ = grid.margin + t < real ? means[member][t] : -kBound;
  }
  return true;
}

bool HeldOut(const Task& task, float* out) {
  const Grid& grid = *task.grid;
  Arena arena;
  Viewer viewer(arena, grid, *task.shared);
  Ensemble ensemble(arena, grid, *task.networks);
  const Plane bounded(arena, 1, viewer.span);
  if (arena.failed) return false;
  for (int64_t i = 0; i < task.count; ++i) {
    const int64_t real = RealSteps(grid, task.windows[i]), stop = grid.margin + grid.steps;
    viewer.View(task.windows[i]);
    ensemble.Forward(Replica(*task.networks, grid, static_cast<int>(task.given[i])), viewer.features, viewer.excess, real);
    for (int member = 0; member < kMembers; ++member) {
      Map(bounded[0], grid.margin, stop, [&](int64_t t) { return Bounded(At(ensemble.logits[member], t)); });
      for (int64_t t = grid.margin; t < stop; ++t) *out++ = t < real ? bounded[0][t] : -kBound;
      *out++ = Bounded(S::Splat(WindowLogit(ensemble, member, grid.margin, real).value))[0];
    }
  }
  return true;
}

bool Gradient(const Lesson& lesson, float* out) {
  const int64_t size = kFolds * lesson.networks.replica_size;
  Arena arena;
  Teacher teacher(arena, lesson);
  float* const of_weights = arena.Take<float>(size + W);
  if (arena.failed) return false;
  float loss = 0;
  for (int64_t i = 0; i < lesson.count; ++i) loss += teacher.Learn(i, of_weights);
  std::memcpy(out, of_weights, size * sizeof(float));
  return out[size] = loss, true;
}

// Computes how much each channel raises the logits of the marked steps, as ensemble.py does. A view contributes its
// change from a normal value, times the first replica's gradient halfway through that change.
class Attribution {
 public:
  Attribution(Arena& arena, const Task& task)
      : grid_(*task.grid),
        first_(grid_.margin),
        stop_(first_ + grid_.steps),
        replica_(*task.networks, grid_, 0),
        viewer_(arena, grid_, *task.shared),
        ensemble_(arena, grid_, *task.networks),
        changes_(arena, viewer_.features.rows, viewer_.span),
        of_features_(arena, viewer_.features.rows, viewer_.span),
        of_logits_(arena, kMembers, viewer_.span),
        marks_(arena, 2, viewer_.span),
        shares_(arena, grid_.channels, viewer_.span) {}

  float* Put(const Window& window, const float* marks, float* out) {
    for (int64_t t = first_; t < stop_; ++t) marks_[0][t] = marks[t - first_], marks_[1][t] = 1 - marks[t - first_];
    viewer_.View(window);
    MoveHalfway();
    ensemble_.Forward(replica_, viewer_.features, viewer_.excess, RealSteps(grid_, window));
    WeighMembers();
    ensemble_.Backward(replica_, of_logits_, 0, {&of_features_, nullptr, nullptr});
    Share();
    return PutTransposed(shares_, first_, stop_, out);
  }

 private:
  void MoveHalfway() {
    const Plane &features = viewer_.features, &excess = viewer_.excess;
    float unmarked = 1;
    for (int64_t t = first_; t < stop_; ++t) unmarked += marks_[1][t];
    for (int64_t row = 0; row < features.rows; ++row) {
      V total{};
      for (int64_t t = first_; t < stop_ && row < kSigned * grid_.channels; t += W)
        total += At(features[row], t) * At(marks_[1], t);
      const float usual = S::Sum(total) / unmarked;
      Map(changes_[row], 0, viewer_.span, [&](int64_t t) { return At(features[row], t) - usual; });
      Map(features[row], 0, viewer_.span, [&](int64_t t) { return At(features[row], t) - At(changes_[row], t) * 0.5f; });
    }
    for (int64_t row = 0; row < excess.rows; ++row)
      Map(excess[row], first_, stop_, [&](int64_t t) { return At(excess[row], t) * 0.5f; });
  }

  void WeighMembers() {
    for (int64_t t = first_; t < stop_; t += W) {
      V weights[kMembers], highest = At(ensemble_.logits[0], t), total{};
      for (int member = 1; member < kMembers; ++member) highest = S::Larger(highest, At(ensemble_.logits[member], t));
      for (int member = 0; member < kMembers; ++member) total += weights[member] = Exp(At(ensemble_.logits[member], t) - highest);
      for (int member = 0; member < kMembers; ++member)
        S::Store(of_logits_[member] + t, weights[member] / total * At(marks_[0], t));
    }
  }

  void Share() {
    const int64_t channels = grid_.channels;
    shares_.Clear();
    for (int64_t t = first_; t < stop_; t += W) {
      if (!AnyPositive(At(marks_[0], t))) continue;  // Nobody reads the shares of an unmarked step.
      const auto gain = [&](int64_t row) { return At(of_features_[row], t) * At(changes_[row], t); };
      const auto add = [&](int64_t channel, V share) { S::Store(shares_[channel] + t, At(shares_[channel], t) + share); };
      for (int64_t row = 0; row < kSigned * channels; ++row) add(row % channels, gain(row));
      for (int64_t kind = 0; kind < kExcesses; ++kind) {
        const auto excess = [&](int64_t channel) { return 2.f * At(viewer_.excess[kind * channels + channel], t); };
        V total = S::Splat(1e-6f);
        for (int64_t channel = 0; channel < channels; ++channel) total += excess(channel);
        const V joint = (gain(kSigned * channels + kind) + gain(kSigned * channels + kExcesses + kind)) / total;
        for (int64_t channel = 0, row = kind * channels; channel < channels; ++channel, ++row) {
          const float in_chain = kind < kPointwise ? replica_.chain.kernel[row] : 0;
          const V in_sums = At(ensemble_.of_sums[0], t) * in_chain + At(ensemble_.of_sums[1], t) * replica_.sum.kernel[row];
          add(channel, (joint + in_sums) * excess(channel));
        }
      }
    }
  }

  const Grid grid_;
  const int64_t first_, stop_;
  const Replica replica_;
  Viewer viewer_;
  Ensemble ensemble_;
  const Plane changes_, of_features_, of_logits_;
  const Plane marks_;  // The marked share of each step, and the unmarked one. Both are 0 in the context.
  const Plane shares_;
};

bool Contributions(const Task& task, float* out) {
  Arena arena;
  Attribution attribution(arena, task);
  if (arena.failed) return false;
  for (int64_t i = 0; i < task.count; ++i) out = attribution.Put(task.windows[i], task.given + i * task.grid->steps, out);
  return true;
}

}  // namespace

namespace WETAS_PATH {
const FastKernel kFast = {Means, Describe, Features, Logits, HeldOut, Contributions, Gradient};
}

}  // namespace wetas
