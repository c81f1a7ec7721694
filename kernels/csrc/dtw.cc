// The soft-DTW kernel for one vector path, which means one instruction set. This file is compiled once for each path.
#include "dtw.h"

#include "dtw_batch.h"
#include "dtw_pairs.h"

namespace {

template <class T>
constexpr wetas::DtwKernel<T> kKernel{
    Simd<T>::W, Group<T>, ScratchBytes<T>, Solve<T>, PairsScratchBytes<T>, SolvePairs<T>,
};

}  // namespace

const wetas::DtwKernels wetas::WETAS_PATH::kDtw = {kKernel<float>, kKernel<double>};
