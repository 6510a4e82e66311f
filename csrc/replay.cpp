// The Python module _steps: a list of loops over small arrays, and of calls back into Python.
// torchrem/replay/loops.py says which loops stand for which of torch's operations.

#include <pybind11/numpy.h>
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

#include <algorithm>
#include <array>
#include <cmath>
#include <cstdint>
#include <functional>
#include <vector>

namespace {

namespace py = pybind11;
using Arrays = std::vector<py::array>;
using Long = std::int64_t;
using Step = std::function<void()>;

constexpr std::size_t MOST_ARRAYS = 5;
using Places = std::array<char*, MOST_ARRAYS>;

struct Axis {
  py::ssize_t size;
  std::array<py::ssize_t, MOST_ARRAYS> strides;
};

// The arrays' axes, joined where they can be. The last is a long one along which the first array
// moves, as adding to one number again and again would wait for each addition.
std::vector<Axis> axes_of(const Arrays& arrays) {
  std::vector<Axis> axes;
  for (py::ssize_t d = 0; d < arrays[0].ndim(); ++d) {
    Axis axis{arrays[0].shape(d), {}};
    bool joins = !axes.empty();
    for (std::size_t a = 0; a < arrays.size(); ++a) {
      axis.strides[a] = arrays[a].strides(d);
      joins = joins && axes.back().strides[a] == axis.size * axis.strides[a];
    }
    if (axis.size == 1) continue;
    if (joins) axis.size *= axes.back().size, axes.pop_back();
    axes.push_back(axis);
  }
  if (axes.empty()) return {Axis{1, {}}};
  const auto worth = [](const Axis& x) {
    return std::min<py::ssize_t>(x.size, x.strides[0] ? 16 : 3);
  };
  const auto less = [&](const Axis& a, const Axis& b) { return worth(a) < worth(b); };
  const auto best = std::max_element(axes.rbegin(), axes.rend(), less).base() - 1;
  std::rotate(best, best + 1, axes.end());
  return axes;
}

template <typename... Types, typename Work, std::size_t... A>
void walk(const Work& work, const Axis* axis, const Axis* last, Places at,
          std::index_sequence<A...> all) {
  const Axis own = *axis;
  if (axis != last) {
    for (py::ssize_t k = 0; k < own.size; ++k, ((at[A] += own.strides[A]), ...)) {
      walk<Types...>(work, axis + 1, last, at, all);
    }
  } else if (((own.strides[A] == sizeof(Types)) && ...)) {  // The compiler can use vectors here.
    for (py::ssize_t k = 0; k < own.size; ++k) work(reinterpret_cast<Types*>(at[A])[k]...);
  } else {
    for (py::ssize_t k = 0; k < own.size; ++k)
      work(*reinterpret_cast<Types*>(at[A] + k * own.strides[A])...);
  }
}

// The step that gives `work` each entry of arrays of one shape, or none if they have other types.
template <typename... Types, typename Work>
Step loop(const Arrays& arrays, Work work) {
  if (arrays.size() != sizeof...(Types)) return {};
  Places first{};
  std::size_t a = 0;
  if (!(py::isinstance<py::array_t<Types>>(arrays[a++]) && ...)) return {};
  for (a = 0; a < arrays.size(); ++a) {
    const py::array &one = arrays[a], &out = arrays[0];
    if (!std::equal(one.shape(), one.shape() + one.ndim(), out.shape(), out.shape() + out.ndim())) {
      throw std::invalid_argument("A loop's arrays must have one shape.");
    }
    first[a] = static_cast<char*>(const_cast<void*>(one.data()));
  }
  return [work, first, axes = axes_of(arrays)] {
    walk<Types...>(work, &axes.front(), &axes.back(), first, std::index_sequence_for<Types...>());
  };
}

// The entry so many places along an axis of this size and stride from the one given.
double& along(double& first, Long index, double size, double stride) {
  if (index < 0 || index >= size) throw py::index_error("An index is out of range.");
  return (&first)[index * Long(stride)];
}

// `p`, `q` and `r` are the loop's constants. The first array is written, and the others are read.
Step step_of(const std::string& name, const Arrays& x, double p, double q, double r) {
  using D = double;
  Step found;
#define LOOP(NAME, TYPES, ARGUMENTS, ...) \
  if (!found && name == NAME) found = loop<UNPACK TYPES>(x, [=] ARGUMENTS { __VA_ARGS__; })
#define UNPACK(...) __VA_ARGS__
#define UNARY(NAME, VALUE) LOOP(NAME, (D, D), (D & out, D a), out = VALUE)
#define BINARY(NAME, VALUE) LOOP(NAME, (D, D, D), (D & out, D a, D b), out = VALUE)
  LOOP("fill", (D), (D & out), out = p);
  UNARY("copy", a);
  LOOP("copy", (D, Long), (D & out, Long a), out = a);
  LOOP("copy", (Long, D), (Long & out, D a), out = std::abs(a) < 0x1p63 ? Long(a) : INT64_MIN);
  UNARY("neg", -a);
  UNARY("abs", std::abs(a));
  UNARY("reciprocal", 1 / a);
  UNARY("sqrt", std::sqrt(a));
  UNARY("exp", std::exp(a));
  UNARY("log", std::log(a));
  UNARY("log1p", std::log1p(a));
  UNARY("cos", std::cos(a));
  UNARY("sin", std::sin(a));
  UNARY("tan", std::tan(a));
  UNARY("pow", p == 2 ? a * a : p == 1 ? a : std::pow(a, p));
  UNARY("clamp", a < p ? p : a > q ? q : a);
  UNARY("nan_to_num", std::isnan(a) ? p : !std::isinf(a) ? a : a > 0 ? q : r);
  BINARY("add", a + p * b);
  LOOP("add", (Long, Long, Long), (Long & out, Long a, Long b), out = a + Long(p) * b);
  BINARY("mul", a * b);
  BINARY("div", a / b);
  BINARY("tanh_backward", a * (1 - b * b));
  LOOP("lt", (bool, D, D), (bool& out, D a, D b), out = a < b);
  LOOP("addcmul", (D, D, D, D), (D & out, D a, D b, D c), out = a + p * b * c);
  LOOP("where", (D, bool, D, D), (D & out, bool keep, D a, D b), out = keep ? a : b);
  LOOP("take", (D, D, Long), (D & out, D & first, Long index), out = along(first, index, p, q));
  LOOP("put", (D, D, Long), (D & first, D a, Long index), along(first, index, p, q) += a);
  return found;
}

class Steps {
 public:
  using Loop = std::tuple<std::string, Arrays, std::array<double, 3>>;

  // Adds all of these loops, or none if one is not known for its arrays' types.
  bool add_loops(const std::vector<Loop>& loops) {
    std::vector<Step> found;
    for (const auto& [name, arrays, constants] : loops) {
      found.push_back(step_of(name, arrays, constants[0], constants[1], constants[2]));
      if (!found.back()) return false;
    }
    steps_.insert(steps_.end(), found.begin(), found.end());
    kept_.insert(kept_.end(), loops.begin(), loops.end());
    return true;
  }

  void add_call(py::object call) {
    steps_.push_back([call] { call(); });
  }

  void run() const {
    for (const Step& step : steps_) step();
  }

 private:
  std::vector<Step> steps_;
  std::vector<Loop> kept_;
};

}  // namespace

PYBIND11_MODULE(_steps, module) {
  py::class_<Steps>(module, "Steps", py::module_local())
      .def(py::init<>())
      .def("add_loops", &Steps::add_loops)
      .def("add_call", &Steps::add_call)
      .def("run", &Steps::run);
}
