// The Python module NAME: checks the arrays, and deals the sequences out to threads.
#pragma once

#include <pybind11/numpy.h>
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

#include <array>
#ifdef _OPENMP
#include <omp.h>
#endif

#include "sequence.h"

namespace {

namespace py = pybind11;
template <typename Number>
using Array = py::array_t<Number, py::array::c_style>;
using Shape = std::vector<std::size_t>;

constexpr std::size_t LEAST_SHARED = 20000;  // entries; less work than this is not worth a thread

void require(bool holds, const char* message) {
  if (!holds) throw std::invalid_argument(message);
}

bool has_shape(const py::array& array, const Shape& shape) {
  return Shape(array.shape(), array.shape() + array.ndim()) == shape;
}

// Reads a network's arrays, and keeps them alive.
class Reader {
 public:
  explicit Reader(const py::dict& arrays) : arrays_(arrays) {}

  Network network(std::size_t sequences) {
    Network out{sparse("columns"),   sparse("by_sequence"),  sparse("exposure"),
                sparse("join"),      sparse("counts"),       sparse("tree"),
                sparse("set_sizes"), sparse("set_receivers")};
    out.terms = py::len(arrays_["observed"][py::int_(0)]);
    if (arrays_.contains("slabs")) out.tiles = tiles(sequences, out.terms);
    out.hazard = arrays_.contains("exposure");
    out.has_tree = arrays_.contains("tree");
    out.observed = dense<double>(arrays_["observed"], {sequences, out.terms});
    out.magnitude = dense<double>(arrays_["magnitude"], {sequences, out.terms});
    out.constant = dense<double>(arrays_["constant"], {sequences});
    if (arrays_.contains("floor"))
      out.floor = dense<double>(arrays_["floor"], {out.by_sequence.width});
    return out;
  }

 private:
  template <typename Number>
  const Number* dense(const py::object& source, const Shape& shape) {
    const auto array = source.cast<Array<Number>>();
    require(has_shape(array, shape), "An array of the design has the wrong shape.");
    kept_.push_back(array);
    return array.data();
  }

  std::vector<std::vector<Tiles>> tiles(std::size_t sequences, std::size_t terms) {
    std::vector<std::vector<Tiles>> found(sequences);
    for (const auto& slab : arrays_["slabs"].cast<std::vector<std::array<py::array, 4>>>()) {
      require(slab[1].ndim() == 4, "A slab has the wrong shape.");
      const std::size_t n = slab[1].shape(0), strata = slab[1].shape(1), members = slab[1].shape(2);
      const double* columns = dense<double>(slab[0], {n, strata * members, terms});
      const double* weight = dense<double>(slab[1], {n, strata, members, 1});
      const double* count = slab[2].size() ? dense<double>(slab[2], {n, strata, 1}) : nullptr;
      const std::int64_t* sequence = dense<std::int64_t>(slab[3], {n});
      for (std::size_t tile = 0, at = 0; tile < n; ++tile, at += strata) {
        std::vector<Tiles>& own = found.at(sequence[tile]);
        if (!tile || sequence[tile] != sequence[tile - 1]) {
          const double* counts = count ? count + at : nullptr;
          own.push_back(
              {columns + at * members * terms, weight + at * members, counts, 0, members});
        }
        own.back().strata += strata;
      }
    }
    return found;
  }

  Csr sparse(const char* name) {
    if (!arrays_.contains(name)) return {};
    const auto parts = arrays_[name].cast<py::tuple>();
    const std::size_t bounds = py::len(parts[0]), entries = py::len(parts[1]);
    const std::int32_t* starts = dense<std::int32_t>(parts[0], {bounds});
    require(bounds && !starts[0] && std::is_sorted(starts, starts + bounds) &&
                static_cast<std::size_t>(starts[bounds - 1]) == entries,
            "A matrix of the design is not CSR.");
    return {starts, dense<std::int32_t>(parts[1], {entries}), dense<double>(parts[2], {entries}),
            bounds - 1, parts[3].cast<std::size_t>()};
  }

  py::dict arrays_;
  std::vector<py::object> kept_;
};

// An array (chains, sequences or 1, width), of which a task takes four chains of one sequence.
template <typename Number>
struct Batch {
  Number* data;
  std::size_t chains, sequences, width;

  Number* row(std::size_t chain, std::size_t k) const {
    return data + (chain * sequences + (sequences == 1 ? 0 : k)) * width;
  }

  // Lanes beyond the last chain repeat it.
  void read(std::size_t first, std::size_t k, Lanes* out) const {
    Number* rows[WIDTH];
    for (int lane = 0; lane < WIDTH; ++lane)
      rows[lane] = row(std::min(first + lane, chains - 1), k);
    for (std::size_t i = 0; i < width; ++i)
      out[i] = Lanes{rows[0][i], rows[1][i], rows[2][i], rows[3][i]};
  }

  void write(std::size_t first, std::size_t k, const Lanes* in) const {
    for (std::size_t lane = 0; lane < WIDTH && first + lane < chains; ++lane) {
      Number* out = row(first + lane, k);
      for (std::size_t i = 0; i < width; ++i) out[i] = in[i][lane];
    }
  }
};

class Kernel {
 public:
  Kernel(const std::vector<py::dict>& networks, const std::vector<std::size_t>& varying) {
    require(!networks.empty() && py::len(networks[0]["constant"]), "The design is empty.");
    sequences_.resize(py::len(networks[0]["constant"]));
    std::size_t terms = 0;
    for (const py::dict& arrays : networks) {
      Reader reader(arrays);
      Network network = reader.network(sequences_.size());
      network.first_cell = static_cast<std::int32_t>(cells_);
      network.cells = arrays.contains("cells") ? arrays["cells"].cast<std::int32_t>() : 0;
      require(network.cells >= 0, "A number of cells is negative.");
      cells_ += network.cells;
      Numberings numbers(network);
      for (std::size_t k = 0; k < sequences_.size(); ++k) {
        const Likelihood& made = sequences_[k].emplace_back(network, static_cast<int>(k), numbers);
        workspace_ = std::max(workspace_, made.workspace());
        entries_ += made.entries();
      }
      terms += network.terms;
      if (!network.tiles.empty()) readers_.push_back(reader);  // The others have been copied.
    }
    for (std::size_t term = 0; term < terms; ++term) {
      const bool varies = std::count(varying.begin(), varying.end(), term);
      (varies ? columns_.varying : columns_.shared).push_back(term);
    }
    require(columns_.varying == varying, "The varying terms must be distinct terms, in order.");
    columns_.order.resize(columns_.live = varying.size());
    std::iota(columns_.order.begin(), columns_.order.end(), 0);
    for (const std::vector<Likelihood>& sequence : sequences_) {
      const std::size_t live = own_columns_.emplace_back(live_first(sequence)).live;
      entries_ += live * live * live / 3;
    }
  }

  // `in` is the whitening's information, natural and weight, the fields of `Population`, and z or
  // else the varying effects. `out` is the fields of `Effects`.
  void evaluate(const std::array<Array<double>, 8>& in, std::array<py::array, 7> out, bool whitened,
                std::size_t threads) {
    const std::size_t K = sequences_.size(), V = columns_.varying.size(), T = columns_.terms();
    for (int i = 3; i < 7; ++i) require(in[i].ndim() == 3, "The population has the wrong shape.");
    const auto own = [&](int i) { return in[i].shape(1) == 1 ? 1 : K; };
    const std::size_t c = in[3].shape(0), tails = in[5].shape(2) ? V : 0;
    const std::size_t pairs = in[6].shape(2) && !tails ? V * (V - 1) / 2 : 0;
    const Shape shapes[] = {{K, V, T},          {K, V},         {K, V},
                            {c, own(3), T},     {c, own(4), V}, {c, own(5), tails},
                            {c, own(6), pairs}, {c, K, V}};
    for (int i = 0; i < 8; ++i)
      require(has_shape(in[i], shapes[i]), "An input has the wrong shape.");
    const std::size_t widths[] = {V, T, 1, T, 1, V, T + V + tails + pairs};
    Batch<double> results[7];
    for (int i = 0; i < 7; ++i) {
      require(py::isinstance<Array<double>>(out[i]) &&
                  static_cast<std::size_t>(out[i].size()) == c * K * widths[i],
              "An output has the wrong size or type.");
      results[i] = {static_cast<double*>(out[i].mutable_data()), c, K, widths[i]};
    }
    const auto batch = [&](int i) {
      return Batch<const double>{in[i].data(), c, shapes[i][1], shapes[i][2]};
    };
    const auto location = batch(3), log_scale = batch(4), degrees = batch(5), coupling = batch(6);
    const auto position = batch(7);
    const double *information = in[0].data(), *natural = in[1].data(), *weight = in[2].data();

    const std::size_t groups = (c + WIDTH - 1) / WIDTH, tasks = groups * K;
    threads = useful(threads, groups);
    while (memory_.size() < threads) memory_.emplace_back(columns_, workspace_);
    for (Sequence& one : memory_) one.degrees.resize(tails), one.coupling.resize(pairs);

    // Nothing below throws, and no result depends on which thread takes a task.
    py::gil_scoped_release unlocked;
#pragma omp parallel for num_threads(threads) schedule(dynamic, 1 + tasks / (16 * threads))
    for (std::size_t task = 0; task < tasks; ++task) {
      const std::size_t k = task / groups, first = task % groups * WIDTH;
      Sequence& one = memory_[thread()];
      location.read(first, k, one.location.data());
      log_scale.read(first, k, one.log_scale.data());
      degrees.read(first, k, one.degrees.data());
      coupling.read(first, k, one.coupling.data());
      position.read(first, k, (whitened ? one.z : one.effects).data());
      one.evaluate(pairs ? columns_ : own_columns_[k],
                   {information + k * V * T, natural + k * V, weight + k * V}, sequences_[k],
                   whitened);
      const Lanes* found[] = {
          one.z.data(),     one.beta.data(), &one.log_likelihood,     one.gradient.data(),
          &one.log_density, one.by_z.data(), one.by_population.data()};
      for (int i = 0; i < 7; ++i) results[i].write(first, k, found[i]);
    }
  }

  // The likelihood alone, at `beta` (chains, sequences, terms) and with `cells` (cells, chains)
  // added to the log rates of the risk sets. `out` is its value, its gradient, and the cost's in
  // `cells`.
  void likelihood(const Array<double>& beta, const Array<double>& cells,
                  std::array<py::array, 3> out, std::size_t threads) {
    const std::size_t K = sequences_.size(), T = columns_.terms();
    const std::size_t c = beta.ndim() ? beta.shape(0) : 0;
    require(has_shape(beta, {c, K, T}) && has_shape(cells, {cells_, c}),
            "An input has the wrong shape.");
    const Shape shapes[] = {{c, K}, {c, K, T}, {cells_, c}};
    for (int i = 0; i < 3; ++i)
      require(py::isinstance<Array<double>>(out[i]) && has_shape(out[i], shapes[i]),
              "An output has the wrong shape or type.");
    const auto data = [&](int i) { return static_cast<double*>(out[i].mutable_data()); };
    const Batch<const double> effects{beta.data(), c, K, T};
    const Batch<double> values{data(0), c, K, 1}, gradients{data(1), c, K, T};
    const double* added = cells.data();
    double* expected = data(2);
    const std::size_t groups = (c + WIDTH - 1) / WIDTH, tasks = groups * K;
    threads = useful(threads, groups);
    while (scratch_.size() < threads) scratch_.emplace_back(2 * T + workspace_);

    py::gil_scoped_release unlocked;
#pragma omp parallel for num_threads(threads) schedule(dynamic, 1 + tasks / (16 * threads))
    for (std::size_t task = 0; task < tasks; ++task) {
      const std::size_t k = task / groups, first = task % groups * WIDTH;
      const std::size_t lanes = std::min<std::size_t>(WIDTH, c - first);
      const auto read = [&](std::size_t cell) {
        Lanes value = {};
        for (std::size_t lane = 0; lane < lanes; ++lane)
          value[lane] = added[cell * c + first + lane];
        return value;
      };
      const auto write = [&](std::size_t cell, Lanes value) {
        for (std::size_t lane = 0; lane < lanes; ++lane)
          expected[cell * c + first + lane] = value[lane];
      };
      Lanes *own = scratch_[thread()].data(), *gradient = own + T, value = {};
      effects.read(first, k, own);
      std::size_t at = 0;
      for (const Likelihood& network : sequences_[k]) {
        value += network.evaluate(own + at, gradient + at, gradient + T, read, write);
        at += network.terms();
      }
      values.write(first, k, &value);
      gradients.write(first, k, gradient);
    }
  }

 private:
  std::size_t useful(std::size_t threads, std::size_t groups) const {
    const std::size_t tasks = groups * sequences_.size();
    return std::max<std::size_t>(1, std::min({threads, tasks, groups * entries_ / LEAST_SHARED}));
  }

  Columns live_first(const std::vector<Likelihood>& networks) const {
    std::vector<bool> read;
    for (const Likelihood& one : networks) {
      for (std::size_t term = 0; term < one.terms(); ++term) read.push_back(one.reads(term));
    }
    Columns own = columns_;
    const auto live = [&](std::size_t i) { return read[columns_.varying[i]]; };
    own.live = std::stable_partition(own.order.begin(), own.order.end(), live) - own.order.begin();
    for (std::size_t i = 0; i < own.order.size(); ++i)
      own.varying[i] = columns_.varying[own.order[i]];
    return own;
  }

  static int thread() {
#ifdef _OPENMP
    return omp_get_thread_num();
#else
    return 0;
#endif
  }

  std::vector<std::vector<Likelihood>> sequences_;
  std::vector<Reader> readers_;
  std::vector<Sequence> memory_;
  std::vector<std::vector<Lanes>> scratch_;  // for `likelihood`, one for each thread
  Columns columns_;
  std::vector<Columns> own_columns_;  // for priors that leave the effects independent
  std::size_t workspace_ = 0, entries_ = 0, cells_ = 0;
};

}  // namespace

PYBIND11_MODULE(NAME, module) {
  py::class_<Kernel>(module, "Kernel", py::module_local())
      .def(py::init<const std::vector<py::dict>&, const std::vector<std::size_t>&>())
      .def("evaluate", &Kernel::evaluate)
      .def("likelihood", &Kernel::likelihood);
  // For the tests.
  module.def("exp", py::vectorize([](double x) { return exponential(all(x))[0]; }));
  module.def("log", py::vectorize([](double x) { return logarithm(all(x))[0]; }));
}
