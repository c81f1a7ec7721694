// Runs the CUDA kernel's source on buffers of exactly the promised sizes, for the sanitizers to watch.
// The argument "race" drops the barriers, and "short" an element of the scratch memory.
#include <algorithm>
#include <cstdio>
#include <string>

#include "block_host.cc"

int main(int count, char** arguments) {
  const std::string fault = count > 1 ? arguments[1] : "";
  wetas::skips_barriers = fault == "race";
  const int shapes[][3] = {{1, 1, 1}, {3, 9, 3}, {9, 17, 4}, {13, 2, 5}, {4, 8, 1}, {34, 35, 33}};
  for (const auto& [rows, columns, threads] : shapes) {
    for (int options = 0; options < 8; ++options) {
      const bool standard = options & 1, bounded = options & 2, gradients = options & 4;
      const int size = 2, cells = size * rows * columns;
      std::vector<float> gamma{0.5, 0}, cost(cells, 1), value(size, NAN), border(size * columns, NAN);
      std::vector<float> alignment(cells, NAN), shares(cells * (1 + standard) - (fault == "short"), NAN);
      std::vector<int32_t> bounds(size * rows * 2);
      for (int example = 0; example < size; ++example) {  // A band, and the second example is half as large.
        const int height = (rows + example) / (1 + example), width = (columns + example) / (1 + example);
        for (int row = 0; row < height; ++row) {
          bounds[2 * (example * rows + row)] = std::max(row * width / height - 1, 0);
          bounds[2 * (example * rows + row) + 1] = std::min((row + 1) * width / height + 2, width);
        }
      }
      wetas::Launch<float>({size, rows, columns, threads, standard, gamma.data(), cost.data(),
                            bounded ? bounds.data() : nullptr, value.data(), border.data(),
                            gradients ? alignment.data() : nullptr, shares.data()},
                           nullptr);
      auto is_nan = [](float x) { return x != x; };
      if (std::any_of(value.begin(), value.end(), is_nan) ||
          (gradients && std::any_of(alignment.begin(), alignment.end(), is_nan))) {
        std::printf("%d x %d with options %d used memory that it had not written\n", rows, columns, options);
        return 1;
      }
    }
  }
}
