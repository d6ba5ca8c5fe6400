#include <torch/csrc/stable/ops.h>

#include <atomic>
#include <chrono>
#include <stdexcept>
#include <thread>

#include "cpu/engine.h"

namespace tld {
namespace {

thread_local bool inside_task = false;

struct TaskScope {
  TaskScope() { inside_task = true; }
  ~TaskScope() { inside_task = false; }
};

// Asking takes Python's lock, so ask seldom.
bool interrupted() {
  using Clock = std::chrono::steady_clock;
  thread_local Clock::time_point asked;
  const Clock::time_point now = Clock::now();
  if (!interrupt_requested || now - asked < std::chrono::milliseconds(200)) return false;
  asked = now;
  return interrupt_requested();
}

}  // namespace

bool (*interrupt_requested)() = nullptr;

int64_t thread_count() { return inside_task ? 1 : torch::stable::get_num_threads(); }

void run_tasks(int64_t count, void (*task)(const void*, int64_t), const void* context) {
  if (inside_task || count == 1) {
    for (int64_t index = 0; index < count; ++index) task(context, index);
    return;
  }
  std::atomic<int64_t> next{0};
  std::atomic<bool> stop{false};
  const std::thread::id caller = std::this_thread::get_id();
  torch::stable::parallel_for(0, smaller(count, thread_count()), 1, [&](int64_t, int64_t) {
    const TaskScope scope;
    for (int64_t index = next++; index < count && !stop; index = next++) {
      task(context, index);
      if (std::this_thread::get_id() == caller && interrupted()) stop = true;
    }
  });
  if (stop) throw std::runtime_error("interrupted by a signal");
}

}  // namespace tld
