// The choice of vector path, the threads and the scratch memory, which the CPU kernels' XLA handlers share.
#pragma once

#include <algorithm>
#include <atomic>
#include <cstdint>
#include <cstdlib>
#include <memory>
#include <thread>

#include "processor.h"
#include "xla/ffi/api/ffi.h"

#if defined(__linux__)
#include <sys/mman.h>
#endif

#if defined(__x86_64__)
#define WETAS_SELECT(path, name) ((path) == 2 ? avx512::name : (path) == 1 ? avx2::name : portable::name)
#else
#define WETAS_SELECT(path, name) ((void)(path), portable::name)
#endif

namespace wetas {

namespace ffi = xla::ffi;

// Limits a vector path to what this processor runs. A cached program may have been compiled on a wider one.
inline int UsablePath(int64_t requested) { return std::min<int64_t>(requested, WetasWidestPath()); }

// Aligned memory for one work item. Each thread keeps and reuses a block of up to kKeepBytes, since faulting in fresh
// pages would take longer than the kernel does.
class Scratch {
 public:
  explicit Scratch(size_t bytes) {
    static thread_local Block kept;
    Block& block = bytes <= kKeepBytes ? kept : own_;
    if (block.bytes < bytes) {
      block.data.reset(Allocate(bytes));
      block.bytes = block.data ? bytes : 0;
    }
    data_ = block.data.get();
  }
  void* get() const { return data_; }

 private:
  static constexpr size_t kKeepBytes = size_t{32} << 20;
  static constexpr size_t kHugePage = size_t{2} << 20;

  // A block that is not kept is new in each call. In huge pages it takes far fewer page faults.
  static void* Allocate(size_t bytes) {
    const size_t unit = bytes > kKeepBytes ? kHugePage : 64, rounded = (bytes + unit - 1) / unit * unit;
    void* const data = std::aligned_alloc(unit, rounded);
#if defined(MADV_HUGEPAGE)
    if (data && unit == kHugePage) madvise(data, rounded, MADV_HUGEPAGE);
#endif
    return data;
  }

  struct Free { void operator()(void* p) const { std::free(p); } };
  struct Block { std::unique_ptr<void, Free> data; size_t bytes = 0; };
  Block own_;
  void* data_;
};

// Runs body(item, scratch) for each item. The caller works too and waits only for items that are under way,
// so a busy pool cannot deadlock it, and a helper that wakes late finds nothing to do.
template <class Body>
ffi::Error ParallelFor(ffi::ThreadPool& pool, int64_t threads, int64_t items, size_t scratch_bytes, Body body) {
  struct Progress { std::atomic<int64_t> next{0}, done{0}; std::atomic<bool> failed{false}; };
  auto progress = std::make_shared<Progress>();
  auto work = [progress, items, scratch_bytes, body = &body] {
    [[maybe_unused]] FlushSubnormals flush;
    for (int64_t item; (item = progress->next++) < items; ++progress->done) {
      Scratch scratch(scratch_bytes);
      if (scratch.get()) (*body)(item, scratch.get()); else progress->failed = true;
    }
  };
  for (int64_t i = 1; i < std::min(threads, items); ++i) pool.Schedule(decltype(work)(work));
  work();
  while (progress->done < items) std::this_thread::yield();
  if (!progress->failed) return ffi::Error::Success();
  return ffi::Error(ffi::ErrorCode::kResourceExhausted,
                    "out of memory: a thread needs " + std::to_string(scratch_bytes >> 20) + " MiB of scratch");
}

}  // namespace wetas
