#include "machine.h"

#include <string.h>
#include <ucontext.h>

#include <algorithm>
#include <deque>
#include <numeric>
#include <random>
#include <stdexcept>
#include <string>
#include <utility>
#include <vector>

#ifdef __SANITIZE_ADDRESS__
#include <sanitizer/common_interface_defs.h>
#else
#define __sanitizer_start_switch_fiber(...)
#define __sanitizer_finish_switch_fiber(...)
#endif

#include "fragments.h"

namespace host {

Settings settings;
Counts counts;

namespace {

constexpr size_t kStackBytes = 64 << 10;
constexpr int kPoison = 0xff;  // A NaN in every format.

enum State { kReady, kAtWarp, kAtBlock, kDone };
enum Kind { kCopyTarget, kCopySource, kShared, kGlobal, kKinds };

struct Access {
  uintptr_t address;
  int bytes;
};

struct Copy {
  uint32_t offset;
  const void* from;
};

struct GroupProduct {
  bool bfloat16;
  float* sums;
  uint32_t left, right;
};

struct Fibre {
  ucontext_t context;
  std::vector<char> stack = std::vector<char>(kStackBytes);
  State state;
  void* place[5];
  bool started = false, idle = false;    // an idle fibre has finished a kernel, and can run the next
  std::deque<std::vector<Copy>> groups;  // the last is still open
  std::vector<GroupProduct> products;    // under way
  std::vector<Access> accesses[kKinds];
  uint32_t offset, a[4], b[2], *loaded;  // its part in the instruction that its warp is gathering for
  float* sum;
};

std::vector<Fibre> fibres;
std::vector<char> shared;
ucontext_t scheduler;
const std::function<void()>* body;
int current;
int64_t block;
std::string fault;
[[maybe_unused]] const void* scheduler_stack;
[[maybe_unused]] size_t scheduler_bytes;

// swapcontext makes a system call, so it only starts a fibre, unless the sanitizer has to follow every switch.
#ifdef __SANITIZE_ADDRESS__
constexpr bool kJumps = false;
#else
constexpr bool kJumps = true;
#endif

void* scheduler_place[5];

[[noreturn]] __attribute__((noinline)) void jump(void** place) { __builtin_longjmp(place, 1); }

__attribute__((noinline)) void pause(State state) {
  [[maybe_unused]] void* saved = nullptr;
  fibres[current].state = state;
  if constexpr (kJumps) {
    if (!__builtin_setjmp(fibres[current].place)) jump(scheduler_place);
    return;
  }
  __sanitizer_start_switch_fiber(state == kDone ? nullptr : &saved, scheduler_stack, scheduler_bytes);
  swapcontext(&fibres[current].context, &scheduler);
  __sanitizer_finish_switch_fiber(saved, nullptr, nullptr);
}

void enter() {
  __sanitizer_finish_switch_fiber(nullptr, &scheduler_stack, &scheduler_bytes);
  do {
    (*body)();
    fibres[current].idle = kJumps;
    pause(kDone);
  } while (kJumps);
}

__attribute__((noinline)) void resume(int thread) {
  [[maybe_unused]] void* saved = nullptr;
  current = thread;
  if (!kJumps || !__builtin_setjmp(scheduler_place)) {
    if (std::exchange(fibres[current].started, kJumps)) jump(fibres[current].place);
    __sanitizer_start_switch_fiber(&saved, fibres[current].stack.data(), kStackBytes);
    swapcontext(&scheduler, &fibres[current].context);
    __sanitizer_finish_switch_fiber(saved, nullptr, nullptr);
  }
  if (!fault.empty()) throw std::runtime_error(fault);
}

void require(bool condition, const char* message) {
  if (condition) return;
  fault = message;
  pause(kDone);
}

char* checked_shared(uint32_t offset, int bytes) {
  require(offset % bytes == 0, "misaligned access to shared memory");
  require(offset + static_cast<size_t>(bytes) <= shared.size(), "access past the end of shared memory");
  return shared.data() + offset;
}

// Waits for the whole warp. Returns its first lane to the lane that arrives last, and null to the others.
Fibre* gather_warp() {
  Fibre* warp = &fibres[current / 32 * 32];
  if (std::count_if(warp, warp + 32, [](const Fibre& lane) { return lane.state == kAtWarp; }) < 31) {
    pause(kAtWarp);
    return nullptr;
  }
  for (int lane = 0; lane < 32; ++lane) warp[lane].state = kReady;
  return warp;
}

// The distinct units of this size that the accesses touch.
std::vector<uintptr_t> units(const Access* first, const Access* last, int size) {
  std::vector<uintptr_t> found;
  for (; first != last; ++first) {
    for (int byte = 0; byte < first->bytes; byte += 4) found.push_back((first->address + byte) / size);
  }
  std::sort(found.begin(), found.end());
  found.erase(std::unique(found.begin(), found.end()), found.end());
  return found;
}

// Shared memory serves 128 bytes a pass: a whole warp of words, half a warp of doubles, or a quarter of chunks.
int conflicts(const std::vector<Access>& warp) {
  int extra = 0;
  const size_t lanes = 128 / warp[0].bytes;
  for (size_t first = 0; first < warp.size(); first += lanes) {
    int banks[32] = {};
    for (uintptr_t word : units(&warp[first], warp.data() + std::min(first + lanes, warp.size()), 4))
      ++banks[word % 32];
    extra += *std::max_element(banks, banks + 32) - 1;
  }
  return extra;
}

int uncoalesced(const std::vector<Access>& warp) {
  const Access *first = warp.data(), *last = first + warp.size();
  return units(first, last, 32).size() - (units(first, last, 4).size() + 7) / 8;
}

// Of those since the last barrier. A warp's lanes are paired by how many accesses they have made since then.
void count_accesses() {
  int64_t* totals[kKinds] = {&counts.pipeline_conflicts, &counts.pipeline_uncoalesced, &counts.plain_conflicts,
                             &counts.plain_uncoalesced};
  for (size_t first = 0; settings.counting && first < fibres.size(); first += 32) {
    for (int kind = 0; kind < kKinds; ++kind) {
      for (size_t step = 0;; ++step) {
        std::vector<Access> warp;
        for (size_t lane = first; lane < first + 32; ++lane) {
          if (step < fibres[lane].accesses[kind].size()) warp.push_back(fibres[lane].accesses[kind][step]);
        }
        if (warp.empty()) break;
        *totals[kind] += kind == kCopyTarget || kind == kShared ? conflicts(warp) : uncoalesced(warp);
      }
    }
  }
  for (Fibre& fibre : fibres) {
    for (auto& accesses : fibre.accesses) accesses.clear();
  }
}

std::vector<int> in_order(int count, std::mt19937& random) {
  std::vector<int> order(count);
  std::iota(order.begin(), order.end(), 0);
  if (settings.order == 1) std::reverse(order.begin(), order.end());
  if (settings.order > 1) std::shuffle(order.begin(), order.end(), random);
  return order;
}

void run_block(std::mt19937& random) {
  std::fill(shared.begin(), shared.end(), kPoison);
  for (Fibre& fibre : fibres) {
    if (!std::exchange(fibre.idle, false)) {
      getcontext(&fibre.context);
      fibre.context.uc_stack = {fibre.stack.data(), 0, kStackBytes};
      makecontext(&fibre.context, enter, 0);
      fibre.started = false;
    }
    fibre.state = kReady;
    fibre.groups.assign(1, {});
    for (auto& accesses : fibre.accesses) accesses.clear();
  }
  const auto all = [](State state) {
    return std::all_of(fibres.begin(), fibres.end(), [&](const Fibre& fibre) { return fibre.state == state; });
  };
  while (true) {
    for (int warp : in_order(fibres.size() / 32, random)) {
      const std::vector<int> lanes = in_order(32, random);
      for (bool moved = true; std::exchange(moved, false);) {
        for (int lane : lanes) {
          if (fibres[warp * 32 + lane].state == kReady) resume(warp * 32 + lane), moved = true;
        }
      }
    }
    count_accesses();
    if (all(kDone)) return;
    if (!all(kAtBlock)) throw std::runtime_error("deadlock: not every thread reached the barrier");
    for (Fibre& fibre : fibres) fibre.state = kReady;
  }
}

}  // namespace

void run_grid(int64_t blocks, int threads, int shared_bytes, const std::function<void()>& kernel) {
  if (blocks < 1 || threads % 32 || threads > 1024) throw std::runtime_error("invalid launch configuration");
  if (shared_bytes > (settings.architecture == 75 ? 64 : settings.architecture == 90 ? 227 : 99) * 1024)
    throw std::runtime_error("too much shared memory");
  ++counts.launches;
  fibres.resize(threads);
  shared = std::vector<char>(shared_bytes);
  counts.shared_bytes = std::max<int64_t>(counts.shared_bytes, shared_bytes);
  body = &kernel;
  fault.clear();
  std::mt19937 random(settings.order);
  for (int index : in_order(blocks, random)) block = index, run_block(random);
}

int thread_index() { return current; }
int64_t block_index() { return block; }
void sync_block() { pause(kAtBlock); }

char* touch_shared(uint32_t offset, int bytes) {
  if (settings.counting) fibres[current].accesses[kShared].push_back({offset, bytes});
  return checked_shared(offset, bytes);
}

void touch_global(const void* address, int bytes) {
  require(reinterpret_cast<uintptr_t>(address) % bytes == 0, "misaligned load from global memory");
  if (settings.counting) fibres[current].accesses[kGlobal].push_back({reinterpret_cast<uintptr_t>(address), bytes});
}

void copy_async(uint32_t offset, const void* from) {
  require(settings.architecture > 75, "sm_75 has no async copies");
  require(reinterpret_cast<uintptr_t>(from) % 16 == 0, "misaligned source of an async copy");
  memset(checked_shared(offset, 16), kPoison, 16);
  Fibre& fibre = fibres[current];
  fibre.groups.back().push_back({offset, from});
  fibre.accesses[kCopyTarget].push_back({offset, 16});
  fibre.accesses[kCopySource].push_back({reinterpret_cast<uintptr_t>(from), 16});
  ++counts.copies;
}

void commit_copies() { fibres[current].groups.emplace_back(); }

void wait_copies(int pending) {
  for (auto& groups = fibres[current].groups; static_cast<int>(groups.size()) > pending + 1; groups.pop_front()) {
    for (const Copy& copy : groups.front()) memcpy(shared.data() + copy.offset, copy.from, 16);
  }
}

void load_matrices(uint32_t offset, uint32_t (&out)[4]) {
  checked_shared(offset, 16);
  fibres[current].offset = offset, fibres[current].loaded = out;
  Fibre* warp = gather_warp();
  if (!warp) return;
  std::vector<Access> rows;
  for (int lane = 0; lane < 32; ++lane) {
    rows.push_back({warp[lane].offset, 16});
    for (int matrix = 0; matrix < 4; ++matrix) {
      const Place source = place_loaded(lane, matrix);
      memcpy(warp[lane].loaded + matrix, shared.data() + warp[source.row].offset + 4 * source.col, 4);
    }
  }
  counts.pipeline_conflicts += conflicts(rows);
  ++counts.matrix_loads;
}

void multiply_add(bool bfloat16, int terms, float (&sum)[4], const uint32_t (&a)[4], uint32_t b0, uint32_t b1) {
  require(settings.architecture > 75 || terms == 8, "sm_75 has no 16-term product");
  Fibre& fibre = fibres[current];
  std::copy(a, a + 4, fibre.a);
  fibre.b[0] = b0, fibre.b[1] = b1, fibre.sum = sum;
  Fibre* warp = gather_warp();
  if (!warp) return;
  ++counts.multiplies;
  // Most of a small matrix's tile is padding.
  const auto zero_a = [](const Fibre& lane) { return !(lane.a[0] | lane.a[1] | lane.a[2] | lane.a[3]); };
  const auto zero_b = [](const Fibre& lane) { return !(lane.b[0] | lane.b[1]); };
  if (!settings.counting && (std::all_of(warp, warp + 32, zero_a) || std::all_of(warp, warp + 32, zero_b))) return;
  float left[16][16], right[8][16];
  const auto half = [&](const uint32_t* words, int value) {
    return from_half(bfloat16, words[value / 2] >> value % 2 * 16);
  };
  for (int lane = 0; lane < 32; ++lane) {
    for (int v = 0; v < 8; ++v) left[place_a(lane, v).row][place_a(lane, v).col] = half(warp[lane].a, v);
    for (int v = 0; v < 4; ++v) right[place_b(lane, v).row][place_b(lane, v).col] = half(warp[lane].b, v);
  }
  for (int lane = 0; lane < 32; ++lane) {
    for (int v = 0; v < 4; ++v) {
      const Place at = place_c(lane, v);
      warp[lane].sum[v] =
          tensor_core_sum(settings.core, bfloat16, left[at.row], right[at.col], terms, warp[lane].sum[v]);
    }
  }
}

void start_product(bool bfloat16, float (&sums)[64], uint32_t left, uint32_t right) {
  require(left % 1024 == 0 && right % 1024 == 0, "misaligned operand of a warpgroup");
  std::fill(sums, sums + 64, NAN);
  fibres[current].products.push_back({bfloat16, sums, left, right});
  counts.multiplies += thread_index() % 128 == 0;
}

void wait_products(int pending) {
  auto& products = fibres[current].products;
  const int thread = thread_index() % 128;
  for (; std::ssize(products) > pending; products.erase(products.begin())) {
    const auto [bfloat16, sums, left, right] = products.front();
    const auto read = [&](uint32_t rows, int row, float (&terms)[64]) {
      for (int k = 0; k < 64; ++k) {
        uint16_t bits;
        memcpy(&bits, checked_shared(rows + swizzled_byte(row, k), 2), 2);
        terms[k] = from_half(bfloat16, bits);
      }
    };
    float a[2][64], b[64];
    for (int half = 0; half < 2; ++half) read(left, place_of_sum(thread, 2 * half).row, a[half]);
    for (int slot = 0; slot < 64; ++slot) {
      read(right, place_of_sum(thread, slot).col, b);
      sums[slot] = tensor_core_sum(settings.core, bfloat16, a[slot / 2 % 2], b, 64, 0);
    }
  }
}

}  // namespace host
