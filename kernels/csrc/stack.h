// The residual blocks of the paper's dilated network (DiCNN) as one kernel. stack.cc implements it for each vector
// path.
//
// Block n, with x the residual stream:   u[t] = b + sum_k x[t - (taps - 1 - k) * taps^n] W_k
//                                        z = tanh(u) * sigmoid(u);   skip += z S;   x += z R + r
#pragma once

#include <cstddef>
#include <cstdint>

namespace wetas {

struct StackShape {
  int64_t time, width, blocks, taps;  // `width` is a multiple of 32.
};

// `matrices` is [blocks, taps + 2, width, width]: the taps, R and S. `biases` is [blocks, 2, width]: b and r.
struct StackKernel {
  size_t (*scratch_bytes)(StackShape);
  // Lays out one width x width matrix, or its transpose, as the products read it.
  void (*pack)(const float* matrix, int64_t width, bool transpose, float* packed);
  // Runs the forward pass for one window. Unless `saved` is null, it receives each block's x and u for the backward
  // pass, as [blocks, 2, time, width].
  void (*forward)(StackShape, const float* x, const float* packed, const float* biases, float* skip, float* saved,
                  float* scratch);
  // Runs the backward pass for one window. It writes `x_grad`, and adds to `matrices_grad` and `biases_grad`.
  void (*backward)(StackShape, const float* saved, const float* packed_transposed, const float* skip_grad,
                   float* x_grad, float* matrices_grad, float* biases_grad, float* scratch);
};

namespace portable { extern const StackKernel kStack; }
namespace avx2 { extern const StackKernel kStack; }
namespace avx512 { extern const StackKernel kStack; }

}  // namespace wetas
