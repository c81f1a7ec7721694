// The handlers through which XLA calls the residual blocks of stack.h.
//
//   forward:  x [batch, time, width], matrices, biases  ->  skip, packed (scratch), and for training saved
//   backward: saved, matrices, skip_grad                ->  x_grad, packed (scratch), matrices_grad, biases_grad
//
// The two weight gradients have a leading axis of partial sums, one per work item. The caller fixes their
// number and adds them up, so the result does not depend on how threads were scheduled.
#include "runtime.h"
#include "stack.h"

namespace wetas {
namespace {

using Buffer = ffi::Buffer<ffi::F32>;
using Result = ffi::ResultBuffer<ffi::F32>;

StackShape ShapeOf(const Buffer& activations, const Buffer& matrices) {
  return {activations.dimensions()[1], activations.dimensions()[2], matrices.dimensions()[0],
          matrices.dimensions()[1] - 2};
}

ffi::Error PackAll(const StackKernel& kernel, ffi::ThreadPool& pool, StackShape shape, const Buffer& matrices,
                   bool transpose, float* packed) {
  const int64_t square = shape.width * shape.width;
  return ParallelFor(pool, pool.num_threads(), shape.blocks * (shape.taps + 2), 64, [&](int64_t i, void*) {
    kernel.pack(matrices.typed_data() + i * square, shape.width, transpose, packed + i * square);
  });
}

ffi::Error Forward(ffi::ThreadPool pool, Buffer x, Buffer matrices, Buffer biases, Result skip, Result packed,
                   ffi::RemainingRets rest, int64_t path) {
  const StackKernel& kernel = WETAS_SELECT(UsablePath(path), kStack);
  const StackShape shape = ShapeOf(x, matrices);
  const int64_t plane = shape.time * shape.width;
  float* saved = rest.empty() ? nullptr : rest.get<Buffer>(0).value()->typed_data();
  if (auto error = PackAll(kernel, pool, shape, matrices, false, packed->typed_data()); error.failure()) return error;
  return ParallelFor(pool, pool.num_threads(), x.dimensions()[0], kernel.scratch_bytes(shape),
                     [&](int64_t i, void* scratch) {
    kernel.forward(shape, x.typed_data() + i * plane, packed->typed_data(), biases.typed_data(),
                   skip->typed_data() + i * plane, saved ? saved + i * shape.blocks * 2 * plane : nullptr,
                   static_cast<float*>(scratch));
  });
}

ffi::Error Backward(ffi::ThreadPool pool, Buffer saved, Buffer matrices, Buffer skip_grad, Result x_grad,
                    Result packed, Result matrices_grad, Result biases_grad, int64_t path) {
  const StackKernel& kernel = WETAS_SELECT(UsablePath(path), kStack);
  const StackShape shape = ShapeOf(skip_grad, matrices);
  const int64_t plane = shape.time * shape.width, parts = matrices_grad->dimensions()[0];
  const int64_t matrix_count = matrices.element_count(), bias_count = shape.blocks * 2 * shape.width;
  if (auto error = PackAll(kernel, pool, shape, matrices, true, packed->typed_data()); error.failure()) return error;
  return ParallelFor(pool, pool.num_threads(), parts, kernel.scratch_bytes(shape), [&](int64_t part, void* scratch) {
    float* matrix_sums = matrices_grad->typed_data() + part * matrix_count;
    float* bias_sums = biases_grad->typed_data() + part * bias_count;
    std::fill_n(matrix_sums, matrix_count, 0.f), std::fill_n(bias_sums, bias_count, 0.f);
    for (int64_t i = part; i < skip_grad.dimensions()[0]; i += parts)
      kernel.backward(shape, saved.typed_data() + i * shape.blocks * 2 * plane, packed->typed_data(),
                      skip_grad.typed_data() + i * plane, x_grad->typed_data() + i * plane, matrix_sums, bias_sums,
                      static_cast<float*>(scratch));
  });
}

auto Inputs() { return ffi::Ffi::Bind().Ctx<ffi::ThreadPool>().Arg<Buffer>().Arg<Buffer>().Arg<Buffer>(); }

}  // namespace

WETAS_EXPORT XLA_FFI_Error* WetasStackForward(XLA_FFI_CallFrame*);
WETAS_EXPORT XLA_FFI_Error* WetasStackBackward(XLA_FFI_CallFrame*);
XLA_FFI_DEFINE_HANDLER_SYMBOL(WetasStackForward, Forward,
                              Inputs().Ret<Buffer>().Ret<Buffer>().RemainingRets().Attr<int64_t>("path"));
XLA_FFI_DEFINE_HANDLER_SYMBOL(WetasStackBackward, Backward,
                              Inputs().Ret<Buffer>().Ret<Buffer>().Ret<Buffer>().Ret<Buffer>().Attr<int64_t>("path"));

}  // namespace wetas
