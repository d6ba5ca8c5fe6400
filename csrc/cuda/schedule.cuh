// The order of a product's tiles.
//
// The blocks that run at one time should share their operands' rows, which then come from the L2 cache. So tiles are
// taken in bands of kBand rows, column by column: 128 of them need 24 panels of rows, where one row of tiles needs 129.
#pragma once

#include "common/arguments.h"

namespace tld::gpu {

constexpr int64_t kBand = 8;

struct Schedule {
  int64_t down, across;  // in tiles
  bool triangle;         // only the lower one, of a square

  TLD_MEMBER int64_t tiles() const { return triangle ? triangle_count(down) : down * across; }

  TLD_MEMBER void place(int64_t tile, int64_t* row, int64_t* col) const {
    *row = tile / across;
    if (triangle) triangle_tile(tile, row, col);
    const int64_t top = *row / kBand * kBand, height = smaller(kBand, down - top);
    const int64_t within = tile - (triangle ? triangle_count(top) : top * across);
    *row = top + within % height, *col = within / height;
    if (!triangle || *col < top) return;
    triangle_tile(within - top * height, row, col);
    *row += top, *col += top;
  }
};

}  // namespace tld::gpu
