// The least that a CPU build of torch needs in order to believe in cuda:0: a device guard, and hooks.
#include <ATen/detail/CUDAHooksInterface.h>
#include <c10/core/impl/DeviceGuardImplInterface.h>

namespace at {
namespace {

const c10::Device kOnly(c10::kCUDA, 0);
const c10::Stream kStream(c10::Stream::DEFAULT, kOnly);

class OnlyDevice final : public c10::impl::NoOpDeviceGuardImpl<c10::kCUDA> {
  c10::Device exchangeDevice(c10::Device) const override { return kOnly; }
  c10::Device getDevice() const override { return kOnly; }
  c10::Stream exchangeStream(c10::Stream) const noexcept override { return kStream; }
  c10::Stream getDefaultStream(c10::Device) const override { return kStream; }
  c10::Stream getStream(c10::Device) const noexcept override { return kStream; }
  // Work is done at once, so an event has nothing to wait for.
  void block(void*, const c10::Stream&) const override {}
  void record(void**, const c10::Stream&, c10::DeviceIndex, c10::EventFlag) const override {}
};

}  // namespace

// torch looks its hooks up by this name.
struct CUDAHooks final : CUDAHooksInterface {
  explicit CUDAHooks(CUDAHooksArgs) {}
  bool hasPrimaryContext(DeviceIndex) const override { return true; }
  bool isBuilt() const override { return true; }
  void init() const override {}
};

C10_REGISTER_GUARD_IMPL(CUDA, OnlyDevice);
REGISTER_CUDA_HOOKS(CUDAHooks);

}  // namespace at
