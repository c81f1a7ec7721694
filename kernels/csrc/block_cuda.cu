// Launches block.h on a GPU.
#include <cuda_runtime.h>

#include "block.h"

namespace wetas {
namespace {

struct CudaBlock {
  int lane;
  __device__ void Sync() const { __syncthreads(); }
};

// The second launch bound allows a single resident block. Without it, the compiler spills registers to fit more.
template <class T, bool kStandard>
__global__ void __launch_bounds__(kMostThreads, 1) SoftDtw(BlockBatch<T> batch) {
  __shared__ T exchange[2 * kMostThreads];
  BlockSolver<T, kStandard, CudaBlock>(batch, blockIdx.x, {static_cast<int>(threadIdx.x)}, exchange).Solve();
}

}  // namespace

template <class T>
const char* Launch(const BlockBatch<T>& batch, cudaStream_t stream) {
  const auto kernel = batch.standard ? SoftDtw<T, true> : SoftDtw<T, false>;
  kernel<<<static_cast<unsigned>(batch.size), batch.threads, 0, stream>>>(batch);
  const cudaError_t status = cudaGetLastError();
  return status == cudaSuccess ? nullptr : cudaGetErrorString(status);
}

template const char* Launch(const BlockBatch<float>&, cudaStream_t);
template const char* Launch(const BlockBatch<double>&, cudaStream_t);

}  // namespace wetas
