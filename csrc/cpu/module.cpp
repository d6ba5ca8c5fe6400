// What is not a tensor op: the choice of instruction set, and Ctrl-C. Importing the module registers the ops.
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

#include <string>
#include <vector>

#include "cpu/engine.h"

namespace py = pybind11;

namespace {

// What a signal handler raised during a kernel. Handlers run on the main thread alone, and Python's lock guards this.
PyObject *raised_type = nullptr, *raised_value = nullptr, *raised_traceback = nullptr;
unsigned long main_thread = 0;

bool run_signal_handlers() {
  if (PyThread_get_thread_ident() != main_thread) return false;
  const py::gil_scoped_acquire lock;
  if (PyErr_CheckSignals() == 0) return false;
  Py_XDECREF(raised_type);
  Py_XDECREF(raised_value);
  Py_XDECREF(raised_traceback);
  PyErr_Fetch(&raised_type, &raised_value, &raised_traceback);
  return true;
}

void raise_interrupt() {
  if (!raised_type || PyThread_get_thread_ident() != main_thread) return;
  PyErr_Restore(raised_type, raised_value, raised_traceback);
  raised_type = raised_value = raised_traceback = nullptr;
  throw py::error_already_set();
}

std::vector<std::string> instruction_sets() {
  const tld::Kernels* list[3];
  std::vector<std::string> names;
  for (int i = 0, count = tld::supported_kernels(list); i < count; ++i) names.push_back(list[i]->name);
  return names;
}

void use_instruction_set(const std::string& name) {
  const tld::Kernels* list[3];
  for (int i = 0, count = tld::supported_kernels(list); i < count; ++i) {
    if (name == list[i]->name) return tld::activate(list[i]);
  }
  throw py::value_error("This processor cannot run '" + name + "'.");
}

}  // namespace

PYBIND11_MODULE(_cpu, module) {
  main_thread = py::module_::import("threading").attr("main_thread")().attr("ident").cast<unsigned long>();
  tld::interrupt_requested = run_signal_handlers;
  module.def("instruction_sets", instruction_sets, "The instruction sets that this processor can run, best first.");
  module.def("use_instruction_set", use_instruction_set);
  module.def("spin", [](int64_t rounds) { return tld::active_kernels() ? tld::active_kernels()->spin(rounds) : 0.0; });
  module.def("raise_interrupt", raise_interrupt, "Raises what stopped the last kernel, if a signal handler did.");
}
