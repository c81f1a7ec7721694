// Launches the CUDA kernel's source on the host: a real thread for each of a block's, and a real barrier.
#include <pthread.h>

#include <thread>
#include <vector>

#include "block.h"

namespace wetas {

bool skips_barriers = false;  // Shows that ThreadSanitizer would notice.

struct HostBlock {
  int lane;
  pthread_barrier_t* barrier;
  void Sync() const {
    if (!skips_barriers) pthread_barrier_wait(barrier);
  }
};

// Blocks run two at a time with nothing between them, as they may on a GPU. Shared memory starts as NaN.
template <class T>
const char* Launch(const BlockBatch<T>& batch, CUstream_st*) {
  auto run_block = [&](int64_t example) {
    std::vector<T> exchange(2 * batch.threads, NAN);
    std::vector<std::thread> threads;
    pthread_barrier_t barrier;
    pthread_barrier_init(&barrier, nullptr, batch.threads);
    for (int lane = 0; lane < batch.threads; ++lane) {
      threads.emplace_back([&, block = HostBlock{lane, &barrier}] {
        if (batch.standard) BlockSolver<T, true, HostBlock>(batch, example, block, exchange.data()).Solve();
        else BlockSolver<T, false, HostBlock>(batch, example, block, exchange.data()).Solve();
      });
    }
    for (auto& thread : threads) thread.join();
    pthread_barrier_destroy(&barrier);
  };
  auto run_every_other = [&](int64_t first) {
    for (int64_t example = first; example < batch.size; example += 2) run_block(example);
  };
  std::thread odd(run_every_other, 1);
  run_every_other(0);
  odd.join();
  return nullptr;
}

template const char* Launch(const BlockBatch<float>&, CUstream_st*);
template const char* Launch(const BlockBatch<double>&, CUstream_st*);

}  // namespace wetas
