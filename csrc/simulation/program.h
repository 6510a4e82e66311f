// A network's terms of the past, as torchrem/simulation/program.py writes them out and explains.
#pragma once

#include <pybind11/numpy.h>
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

#include <functional>
#include <limits>
#include <string>
#include <utility>
#include <vector>

namespace {

namespace py = pybind11;
using Numbers = std::vector<double>;

constexpr double NEVER = std::numeric_limits<double>::infinity();

// An attribute of a Python object.
struct Field {
  py::handle source;
  const char* name;

  template <typename Value>
  Value as() const {
    return source.attr(name).cast<Value>();
  }

  template <typename Item>
  std::vector<Item> each() const {
    std::vector<Item> items;
    for (py::handle item : source.attr(name)) items.emplace_back(item);
    return items;
  }

  // The memory of an array of this size, which its Python object keeps alive.
  template <typename Number>
  Number* array(std::size_t size) const {
    using Array = py::array_t<Number, py::array::c_style>;
    const py::object found = source.attr(name);
    if (!py::isinstance<Array>(found) || std::size_t(found.cast<Array>().size()) != size) {
      throw std::invalid_argument(std::string("The array ") + name + " has another type or size.");
    }
    return found.cast<Array>().mutable_data();
  }
};

// Each member below is read from the field of its own name.
#define READ(name) name(Field{source, #name}.as<decltype(name)>())
#define READ_EACH(name) name(Field{source, #name}.each<decltype(name)::value_type>())

enum By { PAIR, SENDER, RECEIVER, ACTOR, SEQUENCE };
enum Form { COUNT, PARTNERS, PATHS, ELAPSED, RANK, SHIFT };
enum Function { LOG1P, SQRT, ANY };

struct Tally {
  int by, type;
  double half_life, window;
  bool at_next_time, remstats_window, weighted, ongoing;

  explicit Tally(py::handle source)
      : READ(by),
        READ(type),
        READ(half_life),
        READ(window),
        READ(at_next_time),
        READ(remstats_window),
        READ(weighted),
        READ(ongoing) {}
};

struct Ranking {
  bool send;
  int type;

  explicit Ranking(py::handle source) : READ(send), READ(type) {}
};

struct Lookup {
  int table;
  std::string key;

  explicit Lookup(py::handle source) : READ(table), READ(key) {}
};

struct Value {
  int form, lag, bit;
  bool unique;
  double multiple;
  std::vector<Lookup> reads, whole;
  std::vector<std::pair<int, double>> functions;

  explicit Value(py::handle source)
      : READ(form),
        READ(lag),
        READ(bit),
        READ(unique),
        READ(multiple),
        READ_EACH(reads),
        READ_EACH(whole),
        READ(functions) {}
};

struct Term {
  int effect;
  bool by_cell;
  std::vector<Value> values;

  explicit Term(py::handle source) : READ(effect), READ(by_cell), READ_EACH(values) {}
};

struct Trigger {
  std::string pairs;
  int lag, tally;
  bool first, broadcast, ongoing;

  explicit Trigger(py::handle source)
      : READ(pairs), READ(lag), READ(tally), READ(first), READ(broadcast), READ(ongoing) {}
};

struct Part {
  std::vector<Term> terms;
  std::vector<Trigger> triggers;
  bool always;

  explicit Part(py::handle source) : READ_EACH(terms), READ_EACH(triggers), READ(always) {}
};

struct Program {
  std::vector<Tally> tallies;
  std::vector<Ranking> rankings;
  std::vector<Part> parts;
  std::vector<int> shifts;
  Numbers windows;
  bool partners, directed, ordered, hides_ties, durations;

  explicit Program(py::handle source)
      : READ_EACH(tallies),
        READ_EACH(rankings),
        READ_EACH(parts),
        READ(shifts),
        READ(windows),
        READ(partners),
        READ(directed),
        READ(ordered),
        READ(hides_ties),
        READ(durations) {}
};

}  // namespace
