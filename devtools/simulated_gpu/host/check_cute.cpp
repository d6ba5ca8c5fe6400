// Prints how many elements of the fragments in fragments.h were compared with CuTe's, and how many differ.
#include <cstdio>
#include <cute/tensor.hpp>

#include "cuda/descriptor.h"
#include "fragments.h"

static int compared = 0, different = 0;

static void compare(bool same) { ++compared, different += !same; }

template <class Instruction>
static void compare_mma() {
  using Traits = cute::MMA_Traits<Instruction>;
  // CuTe's layouts give positions in column-major order.
  for (int lane = 0; lane < 32; ++lane) {
    for (int value = 0; value < 8; ++value) {
      const host::Place a = host::place_a(lane, value), b = host::place_b(lane, value), c = host::place_c(lane, value);
      compare(typename Traits::ALayout{}(lane, value) == a.row + 16 * a.col);
      if (value >= 4) continue;
      compare(typename Traits::BLayout{}(lane, value) == b.row + 8 * b.col);
      compare(typename Traits::CLayout{}(lane, value) == c.row + 16 * c.col);
    }
  }
}

static void compare_warpgroup() {
  using namespace cute;
  for (int thread = 0; thread < 128; ++thread) {
    for (int slot = 0; slot < 64; ++slot) {
      const host::Place at = host::place_of_sum(thread, slot);
      compare(GMMA::CLayout_64x128{}(thread, slot) == at.row + 64 * at.col);
    }
  }
  alignas(1024) static half_t memory[128 * 64];
  const auto layout = tile_to_shape(GMMA::Layout_K_SW128_Atom<half_t>{}, Shape<_128, _64>{});
  auto rows = make_tensor(make_smem_ptr(memory), layout);
  for (int row = 0; row < 128; ++row) {
    for (int term = 0; term < 64; ++term) compare(2 * (&rows(row, term) - memory) == host::swizzled_byte(row, term));
  }
  // On the host, CuTe complains and takes the address as 0.
  const auto first = local_tile(rows, Shape<_128, _16>{}, make_coord(0, 0));
  compare(GMMA::make_gmma_desc<GMMA::Major::K>(first).desc_ == tld::gpu::kSwizzledRows);
}

int main() {
  compare_warpgroup();
  compare_mma<cute::SM80_16x8x16_F32F16F16F32_TN>();
  compare_mma<cute::SM80_16x8x16_F32BF16BF16F32_TN>();
  using Load = cute::Copy_Traits<cute::SM75_U32x4_LDSM_N>;
  for (int lane = 0; lane < 32; ++lane) {
    for (int matrix = 0; matrix < 4; ++matrix) {
      const host::Place source = host::place_loaded(lane, matrix);
      compare(Load::DstLayout{}(lane, 32 * matrix) == Load::SrcLayout{}(source.row, 32 * source.col));
    }
  }
  std::printf("%d %d\n", compared, different);
}
