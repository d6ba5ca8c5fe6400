// The product on tensor cores. A block takes one 128 x 128 tile, of a lower triangle or of a rectangle.
//
// Both operands are read along their rows, so no load has to transpose. With kTuring it is for sm_75, which has less
// shared memory, and whose copies pass through registers. On sm_90, two warpgroups multiply in place of eight warps.
#pragma once

#include "cuda/epilogue.cuh"

namespace tld::gpu {

constexpr int kTile = 128;
constexpr int kWarpRows = 64, kWarpCols = 32;
constexpr int kRunsInTurn = 8;  // of the warpgroups' loop. It is even.
constexpr int kFinished = 8;    // the entries in one turn of the epilogue
constexpr int kStages = 3, kTuringStages = 2, kHopperStages = 6;
// A stage holds one run of terms for each operand's rows, in chunks of 16 bytes.
constexpr int kChunks = kRun / 8;
constexpr int kOperandBytes = kTile * kRun * 2;
constexpr int kProductBytes = kStages * 2 * kOperandBytes, kTuringBytes = kTuringStages * 2 * kOperandBytes;
constexpr int kHopperBytes = kHopperStages * 2 * kOperandBytes;
constexpr int kCopies = kTile * kChunks / kThreads;  // of each thread, for each operand

static_assert(kChunks == 8, "the swizzle needs a row to span the 32 banks exactly");
static_assert((kTile / kWarpRows) * (kTile / kWarpCols) * 32 == kThreads, "the warps must cover the tile");
static_assert(kTile % kPatch == 0 && kTile % kRun == 0, "padding to a tile must also pad to a patch and a run");
static_assert(kProductBytes <= 99 * 1024, "sm_86, sm_89 and sm_120 allow a block 99 KiB");
static_assert(kTuringBytes <= 64 * 1024, "sm_75 allows a block 64 KiB");
static_assert(kTuringBytes >= kTile * kTile * sizeof(float), "the epilogue parks the sums in the stages");

// The same chunk of 8 neighbouring rows falls in 8 different groups of banks.
TLD_DEVICE uint32_t chunk_offset(int row, int chunk) { return (row * kChunks + (chunk ^ (row & 7))) * 16; }

TLD_DEVICE void copy_run(uint32_t stage, const uint16_t* rows, int64_t stride) {
  const int chunk = thread_index() % kChunks;
#pragma unroll
  for (int step = 0; step < kCopies; ++step) {
    const int row = thread_index() / kChunks + step * (kThreads / kChunks);
    copy_async(stage + chunk_offset(row, chunk), rows + row * stride + chunk * 8);
  }
}

// The same copy in two halves, so that the loads are in flight while the run before is multiplied.
struct HeldRun {
  Chunk chunks[kCopies];

  TLD_DEVICE void load(const uint16_t* rows, int64_t stride) {
    const uint16_t* first = rows + thread_index() / kChunks * stride + thread_index() % kChunks * 8;
#pragma unroll
    for (int step = 0; step < kCopies; ++step) {
      chunks[step] = load_global(reinterpret_cast<const Chunk*>(first + step * (kThreads / kChunks) * stride));
    }
  }

  TLD_DEVICE void store(uint32_t stage) const {
#pragma unroll
    for (int step = 0; step < kCopies; ++step) {
      const int own = thread_index() / kChunks + step * (kThreads / kChunks);
      store_shared(stage + chunk_offset(own, thread_index() % kChunks), chunks[step]);
    }
  }
};

// A tensor core truncates as it accumulates, so its error is biased and grows with the length of the sum. Each run
// therefore starts from zero, and joins the total through an ordinary, rounded addition.
template <bool kBFloat16, bool kTuring>
TLD_DEVICE void multiply_run(uint32_t stage, int warp_row, int warp_col, float (&sums)[4][4][4]) {
  const int lane = thread_index() % 32;
  uint32_t b[4][2][4];
#pragma unroll
  for (int k = 0; k < 4; ++k) {
#pragma unroll
    for (int pair = 0; pair < 2; ++pair) {
      const int row = warp_col + pair * 16 + lane / 16 * 8 + lane % 8;
      load_matrices(stage + kOperandBytes + chunk_offset(row, 2 * k + lane / 8 % 2), b[k][pair]);
    }
  }
#pragma unroll
  for (int i = 0; i < 4; ++i) {
    float run[4][4] = {};
#pragma unroll
    for (int k = 0; k < 4; ++k) {
      uint32_t a[4];
      load_matrices(stage + chunk_offset(warp_row + i * 16 + lane % 16, 2 * k + lane / 16), a);
#pragma unroll
      for (int j = 0; j < 4; ++j) {
        const uint32_t low = b[k][j / 2][j % 2 * 2], high = b[k][j / 2][j % 2 * 2 + 1];
        if constexpr (kTuring) {
          multiply_add_eight(run[j], a[0], a[1], low);
          multiply_add_eight(run[j], a[2], a[3], high);
        } else {
          multiply_add<kBFloat16>(run[j], a, low, high);
        }
      }
    }
#pragma unroll
    for (int entry = 0; entry < 16; ++entry) sums[i][entry / 4][entry % 4] += run[entry / 4][entry % 4];
  }
}

// The runs of one tile, in order. A split takes three passes: tail by head, head by tail, head by head. The small ones
// go first, so that they are rounded against a small total.
struct Runs {
  const Planes& planes;
  const int64_t left_start, right_start;
  const int each = static_cast<int>(divide_up(planes.terms, kRun));
  int pass = planes.left_tail ? 0 : 2, run = 0;

  TLD_DEVICE int total() const { return planes.left_tail ? 3 * each : each; }
  TLD_DEVICE bool any_left() const { return pass < 3 && each > 0; }
  TLD_DEVICE const uint16_t* left() const {
    return (pass == 0 ? planes.left_tail : planes.left_head) + left_start + run * kRun;
  }
  TLD_DEVICE const uint16_t* right() const {
    return (pass == 1 ? planes.right_tail : planes.right_head) + right_start + run * kRun;
  }
  TLD_DEVICE void advance() {
    if (++run == each) run = 0, ++pass;
  }
};

TLD_DEVICE void fetch_run(Runs& runs, int stage) {
  if (runs.any_left()) {
    copy_run(stage * 2 * kOperandBytes, runs.left(), runs.planes.stride);
    copy_run((stage * 2 + 1) * kOperandBytes, runs.right(), runs.planes.stride);
    runs.advance();
  }
  commit_copies();  // An empty group keeps the count that the wait relies on.
}

// Two runs are in the tensor cores in turn, so that one is added to the total while the other is multiplied.
template <bool kBFloat16>
TLD_DEVICE void multiply_by_warpgroups(Runs runs, float (&sums)[4][4][4]) {
  const uint32_t own_rows = thread_index() / 128 * kOperandBytes / 2;
  const auto start = [&](int step, float (&run)[64]) {
    wait_copies<kHopperStages - 3>();
    publish_copies();
    sync_block();  // Every copy to this stage is done, and so is every product from the stage two before it.
    const uint32_t stage = step % kHopperStages * 2 * kOperandBytes;
    start_product<kBFloat16>(run, stage + own_rows, stage + kOperandBytes);
    fetch_run(runs, (step + kHopperStages - 2) % kHopperStages);
  };
  const auto add = [&](const float (&run)[64]) {
#pragma unroll
    for (int slot = 0; slot < 64; ++slot) sums[slot / 16][slot / 4 % 4][slot % 4] += run[slot];
  };
  const int total = runs.total();
  for (int stage = 0; stage < kHopperStages - 2; ++stage) fetch_run(runs, stage);
  float even[64] = {}, odd[64] = {};
  // The compiler lets a product be under way only within straight code, so each turn of the loop ends with none.
  int step = 0;
  for (; step + kRunsInTurn <= total; step += kRunsInTurn) {
    start(step, even);
#pragma unroll
    for (int next = 1; next < kRunsInTurn; ++next) {
      start(step + next, next % 2 ? odd : even);
      wait_product<1>(next % 2 ? even : odd), add(next % 2 ? even : odd);
    }
    wait_product<0>(odd), add(odd);
  }
#pragma unroll 1
  for (; step < total; ++step) start(step, even), wait_product<0>(even), add(even);
}

template <bool kBFloat16>
TLD_DEVICE void multiply_with_async_copies(Runs runs, int warp_row, int warp_col, float (&sums)[4][4][4]) {
  for (int stage = 0; stage < kStages - 1; ++stage) fetch_run(runs, stage);
  for (int step = 0, total = runs.total(); step < total; ++step) {
    wait_copies<kStages - 2>();
    sync_block();  // This stage has arrived from every thread, and no warp still reads the one before it.
    fetch_run(runs, (step + kStages - 1) % kStages);
    multiply_run<kBFloat16, false>(step % kStages * 2 * kOperandBytes, warp_row, warp_col, sums);
  }
}

TLD_DEVICE void multiply_through_registers(Runs runs, int warp_row, int warp_col, float (&sums)[4][4][4]) {
  HeldRun left, right;
  const auto fetch = [&] {
    if (!runs.any_left()) return;
    left.load(runs.left(), runs.planes.stride), right.load(runs.right(), runs.planes.stride);
    runs.advance();
  };
  fetch();
  for (int step = 0, total = runs.total(); step < total; ++step) {
    const uint32_t stage = step % kTuringStages * 2 * kOperandBytes;
    left.store(stage), right.store(stage + kOperandBytes);
    sync_block();  // Every thread has stored its share, and has finished with the other stage.
    fetch();
    multiply_run<false, true>(stage, warp_row, warp_col, sums);
  }
}

template <class Job, bool kBFloat16, bool kTuring>
TLD_KERNEL(kThreads)
void product_kernel(Job job) {
  const int64_t item = block_index() / job.schedule.tiles(), tile = block_index() % job.schedule.tiles();
  int64_t row, col;
  job.schedule.place(tile, &row, &col);
  row *= kTile, col *= kTile;
  const int warp = thread_index() / 32, lane = thread_index() % 32;
  const int warp_row = warp / 4 * kWarpRows, warp_col = warp % 4 * kWarpCols;
  const Planes& planes = job.planes;
  const Runs runs{planes, item * planes.plane + row * planes.stride, item * planes.plane + col * planes.stride};

  float sums[4][4][4] = {};
  if constexpr (kTuring) {
    multiply_through_registers(runs, warp_row, warp_col, sums);
  } else if (has_warpgroups()) {
    multiply_by_warpgroups<kBFloat16>(runs, sums);
  } else {
    multiply_with_async_copies<kBFloat16>(runs, warp_row, warp_col, sums);
  }

  // Parking the sums lets the epilogue be a loop, and keeps its work from crowding the registers above.
  sync_block();
  const auto parked = [](int slot) { return (slot * kThreads + thread_index()) * sizeof(float); };
#pragma unroll
  for (int slot = 0; slot < 64; ++slot) store_shared(parked(slot), sums[slot / 16][slot / 4 % 4][slot % 4]);
  const auto down = [&](int slot) {
    return (has_warpgroups() ? warp * 16 : warp_row + slot / 16 * 16) + slot / 2 % 2 * 8 + lane / 4;
  };
  const auto across = [&](int slot) {
    return (has_warpgroups() ? slot / 4 * 8 : warp_col + slot / 4 % 4 * 8) + lane % 4 * 2 + slot % 2;
  };
  typename Job::Epilogue epilogue(job, item);
#pragma unroll 1
  for (int first = 0; first < 64; first += kFinished) {
    // A store may alias any later load, so the loads of several entries go first.
    typename Job::Epilogue::Fetched held[kFinished];
#pragma unroll
    for (int k = 0; k < kFinished; ++k) held[k] = epilogue.fetch(row + down(first + k), col + across(first + k));
#pragma unroll
    for (int k = 0; k < kFinished; ++k) {
      epilogue.finish(row + down(first + k), col + across(first + k), load_shared<float>(parked(first + k)), held[k]);
    }
  }
#pragma unroll 1
  for (int slot = 0; slot < 64 && row == col; ++slot) {
    if (down(slot) == across(slot)) epilogue.finish_diagonal(row + down(slot), load_shared<float>(parked(slot)));
  }
  epilogue.report(tile);
}

}  // namespace tld::gpu
