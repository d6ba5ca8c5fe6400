#include <stdlib.h>

#include <new>
#include <utility>

#ifdef __linux__
#include <sys/mman.h>
#endif
#ifdef _WIN32
#include <malloc.h>
#endif

#include "cpu/engine.h"

namespace tld {
namespace {

constexpr size_t kHugePage = size_t{2} << 20;
#ifdef __SANITIZE_ADDRESS__
constexpr size_t kLargestKept = 0;  // A reused block would hide an overrun.
#else
constexpr size_t kLargestKept = size_t{24} << 20;
#endif

#ifdef _WIN32
void* acquire(size_t alignment, size_t bytes) { return _aligned_malloc(bytes, alignment); }
void release(void* data) { _aligned_free(data); }
#else
void* acquire(size_t alignment, size_t bytes) {
  void* data = nullptr;
  return posix_memalign(&data, alignment, bytes) ? nullptr : data;
}
void release(void* data) { free(data); }
#endif

struct Spare {
  void* data = nullptr;
  size_t bytes = 0;
  ~Spare() { release(data); }
};
thread_local Spare spare;

}  // namespace

void prefer_huge_pages([[maybe_unused]] void* data, [[maybe_unused]] size_t bytes) {
#ifdef MADV_HUGEPAGE
  if (bytes < 2 * kHugePage) return;
  const uintptr_t begin = (reinterpret_cast<uintptr_t>(data) + kHugePage - 1) & ~(kHugePage - 1);
  const uintptr_t end = (reinterpret_cast<uintptr_t>(data) + bytes) & ~(kHugePage - 1);
  madvise(reinterpret_cast<void*>(begin), end - begin, MADV_HUGEPAGE);
#endif
}

Buffer::Buffer(size_t bytes) : data_(nullptr), bytes_(bytes ? bytes : 1) {
  if (bytes_ >= 16384 && spare.bytes >= bytes_) {
    data_ = std::exchange(spare.data, nullptr);
    bytes_ = std::exchange(spare.bytes, 0);
    return;
  }
  data_ = acquire(bytes_ >= 2 * kHugePage ? kHugePage : 64, bytes_);
  if (!data_) throw std::bad_alloc();
  prefer_huge_pages(data_, bytes_);
}

Buffer::~Buffer() {
  if (bytes_ <= kLargestKept && bytes_ > spare.bytes) {
    std::swap(data_, spare.data);
    std::swap(bytes_, spare.bytes);
  }
  release(data_);
}

}  // namespace tld
