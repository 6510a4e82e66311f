// The Python module _loop: the two loops of torchrem/simulation/simulator.py, for built-in terms.
// They take the same random numbers in the same order, and so draw the same events. At a rate that
// is not finite they stop, and leave it to those loops to explain.

#include <deque>

#include "rates.h"

namespace {

constexpr std::size_t FIELDS = 9;       // of an entry, as in torchrem/simulation/record.py
constexpr std::size_t AHEAD = 1 << 15;  // uniform numbers at a time, where no others come between
constexpr std::size_t REPORTED = 1 << 12;  // steps between reports of progress

struct Sequence {
  int first_actor;
  Cast cast;
  double now, end, most, shortest;
  std::vector<Event> record,
      queue;  // the events so far, and the template's that are to be replayed
  Numbers pauses, resumptions, times, senders, rows;  // the last three are by turn
  std::int64_t first_lender, lenders;
  std::size_t drawn = 0, replayed = 0;
  std::vector<Competition> factors;  // of the event or its sender, of its receiver, of endings
  // The step in hand: how far the rates hold, and what has been drawn.
  double until = 0, time = 0;
  bool watched = true;
  Cell cell{};
  const double* lent = nullptr;
  std::vector<std::size_t> ending;  // the events that can end, by their places in the record

  explicit Sequence(py::handle source)
      : READ(first_actor),
        cast{Field{source, "actors"}.as<int>(), Field{source, "broadcast"}.as<int>(),
             Field{source, "even"}.as<double>()},
        READ(now),
        READ(end),
        READ(most),
        READ(shortest),
        record(events(numbers(source, "record"))),
        queue(events(numbers(source, "queue"))),
        pauses(numbers(source, "pauses")),
        resumptions(numbers(source, "resumptions")),
        times(numbers(source, "times")),
        senders(numbers(source, "senders")),
        rows(numbers(source, "rows")),
        READ(first_lender),
        READ(lenders) {}

  static Numbers numbers(py::handle source, const char* name) {
    const auto array = Field{source, name}.as<py::array_t<double, py::array::c_style>>();
    return {array.data(), array.data() + array.size()};
  }

  std::vector<Event> events(const Numbers& table) const {
    std::vector<Event> found;
    for (std::size_t at = 0; at + FIELDS <= table.size(); at += FIELDS) {
      const double* x = &table[at];
      const int sender = x[1] - first_actor, receiver = x[2] - first_actor;
      found.push_back({x[0], x[5], x[4], x[7], x[8], sender, receiver, int(x[3])});
    }
    return found;
  }

  py::array_t<double> table() const {
    py::array_t<double> found({record.size(), FIELDS});
    double* out = found.mutable_data();
    for (const Event& e : record) {
      const double sender = e.sender + first_actor, receiver = e.receiver + first_actor;
      for (double x :
           {e.time, sender, receiver, 1. * e.type, e.weight, e.finish, 1., e.row, e.turn})
        *out++ = x;
    }
    return found;
  }
};

class Loop {
 public:
  // `source` is a `CompiledLoop` of torchrem/simulation/compiled.py.
  explicit Loop(py::handle source)
      : source_(source),
        READ(timed),
        READ(two_steps),
        READ(durations),
        READ(borrows_first),
        READ(scored_types),
        READ_EACH(sequences),
        lent(Sequence::numbers(source, "lent")),
        lenders(Sequence::numbers(source, "lenders")) {
    for (py::handle one : source.attr("factors")) factors_.emplace_back(one, sequences.size());
  }

  // Returns each sequence's entries, time, and numbers of events drawn and replayed.
  py::list run() {
    {
      py::gil_scoped_release unlocked;
      for (std::size_t k = 0; k < sequences.size(); ++k) {
        Sequence& one = sequences[k];
        for (const Factor& x : factors_) one.factors.emplace_back(x, k, one.cast, scratch_);
        for (const Event& event : one.record) occupy(one, event, 1);
        active_.push_back(&one);
      }
      for (std::size_t turn = 0; narrow() && (timed ? wait() : take(turn)); ++turn) {
        if ((steps_ += active_.size()) >= REPORTED) report();
      }
      report();
    }
    py::list found;
    for (const Sequence& one : sequences) {
      found.append(py::make_tuple(one.table(), one.now, one.drawn, one.replayed));
    }
    return found;
  }

 private:
  using Some = std::vector<Sequence*>;

  bool narrow() {
    const auto done = [](Sequence* one) { return one->drawn >= one->most || one->now >= one->end; };
    active_.erase(std::remove_if(active_.begin(), active_.end(), done), active_.end());
    return !active_.empty();
  }

  // One round of `_run_turns`.
  bool take(std::size_t turn) {
    for (Sequence* one : active_) {
      replay(*one, &Event::turn, turn);
      one->time = one->times.at(turn);
    }
    renew(0, active_);
    need(active_.size() * (2 + two_steps));
    for (Sequence* one : active_) {
      Competition& starts = one->factors[0];
      starts.look(one->record, one->time);
      factors_[0].kept ? starts.update() : starts.list_receivers(one->senders.at(turn));
      if (!std::isfinite(starts.log_total)) return false;
      one->cell = starts.pick(uniform());
    }
    add(active_);
    for (Sequence* one : active_) one->now = one->time;
    return true;
  }

  // One round of `_run_clock`.
  bool wait() {
    for (Sequence* one : active_) replay(*one, &Event::time, one->time = one->now);
    renew(0, active_);
    if (durations) renew(factors_.size() - 1, active_);
    for (Sequence* one : active_) {
      if (!find_rates(*one)) return false;
    }
    Some ending;
    std::vector<std::size_t> places;
    if (durations) {
      need((ending = draw_times(factors_.size() - 1)).size());
      for (Sequence* one : ending) places.push_back(one->factors.back().place(uniform()));
      for (Sequence* one : active_) one->until = one->time;
    }
    const Some starting = draw_times(0);
    for (std::size_t e = 0; e < ending.size(); ++e) {
      Sequence& one = *ending[e];
      if (one.until > one.time) continue;  // A start has come first.
      Event& event = one.record[one.ending[places[e]]];
      occupy(one, event, -1);
      event.finish = one.until;
    }
    need(starting.size() * (2 + two_steps));
    for (Sequence* one : starting) one->cell = one->factors[0].pick(uniform());
    add(starting);
    for (Sequence* one : active_) one->now = one->time;
    return true;
  }

  // Finds the rates, and until when they hold. Tells whether the process can go on.
  bool find_rates(Sequence& one) {
    Competition& starts = one.factors[0];
    starts.look(one.record, one.now);
    starts.update();
    double log_total = starts.log_total;
    const auto stop_at = [&](double time) {
      if (time > one.now) one.until = std::min(one.until, time);
    };
    one.until = std::min(one.end, starts.next_change()), one.watched = true;
    if (one.replayed < one.queue.size()) stop_at(one.queue[one.replayed].time);
    for (std::size_t gap = 0; gap < one.pauses.size(); ++gap) {
      stop_at(one.pauses[gap]);
      if (one.pauses[gap] <= one.now && one.now < one.resumptions[gap]) one.watched = false;
    }
    if (durations) {
      Competition& endings = one.factors.back();
      endings.look(one.record, one.now);
      stop_at(endings.next_change());
      one.ending.clear(), scratch_.cells.clear();
      for (std::size_t e : endings.past.going) {
        const Event& event = one.record[e];
        stop_at(event.finish);
        if (event.type >= scored_types) continue;
        one.ending.push_back(e);
        scratch_.cells.push_back(cell_of(endings, event));
      }
      endings.evaluate(scratch_.cells);
      log_total = std::log(std::exp(log_total) + std::exp(endings.log_total));
    }
    const double mean_wait = one.watched ? std::exp(-log_total) : NEVER;
    const bool stuck = !(one.now + mean_wait > one.now) || mean_wait < one.shortest;
    return !stuck && !(std::isinf(mean_wait) && std::isinf(one.until));
  }

  // As `Poisson.sample`. Sets how far each sequence comes, and returns those that have an event.
  Some draw_times(std::size_t factor) {
    const Numbers waits = ask("exponential", active_.size());
    Some found;
    for (std::size_t a = 0; a < active_.size(); ++a) {
      Sequence& one = *active_[a];
      const double time = std::max(one.now + waits[a] * std::exp(-one.factors[factor].log_total),
                                   std::nextafter(one.now, one.until));
      const bool happens = one.watched && time < one.until;
      one.time = happens ? time : one.until;
      if (happens) found.push_back(&one);
    }
    return found;
  }

  // As `Process._add`: records each one's `cell`, after drawing what that leaves open.
  void add(const Some& some) {
    for (Sequence* one : some) one->lent = borrows_first ? borrow(*one) : nullptr;
    if (two_steps) renew(1, some);
    for (std::size_t s = 0; two_steps && s < some.size(); ++s) {
      Competition& receivers = some[s]->factors[1];
      receivers.look(some[s]->record, some[s]->time);
      receivers.list_receivers(some[s]->cell.sender);
      if (!std::isfinite(receivers.log_total)) call("refuse_sender");
      some[s]->cell = receivers.pick(uniform());
    }
    for (Sequence* one : some) {
      const double* lent = one->lent ? one->lent : borrow(*one);
      const bool competing = factors_[two_steps].kinds > 1;
      const int type = competing ? one->factors[two_steps].kind_of(one->cell) : lent[0];
      one->record.push_back({one->time, durations ? NEVER : one->time, lent[1], lent[3], NEVER,
                             one->cell.sender, one->cell.receiver, type});
      occupy(*one, one->record.back(), 1);
      ++one->drawn, ++unreported_;
    }
  }

  // As `Process._borrow`: an observed event's type, weight, size and row.
  const double* borrow(const Sequence& one) {
    if (!one.rows.empty()) return &lent.at(4 * one.rows.at(one.drawn));
    const std::int64_t place = one.first_lender + std::int64_t(uniform() * one.lenders);
    return one.lenders ? &lent.at(4 * lenders.at(place)) : &lent[lent.size() - 4];
  }

  void replay(Sequence& one, double Event::* field, double until) {
    while (one.replayed < one.queue.size() && one.queue[one.replayed].*field <= until) {
      one.record.push_back(one.queue[one.replayed++]);
    }
  }

  Cell cell_of(const Competition& factor, const Event& event) const {
    return factor.cell(event.sender, event.receiver, factors_[0].kinds > 1 ? event.type : 0);
  }

  // An event whose ending is yet to be drawn keeps its pair from starting another.
  void occupy(Sequence& one, const Event& event, int sign) {
    if (durations && std::isinf(event.finish) && event.type < scored_types) {
      one.factors[0].occupy(cell_of(one.factors[0], event), sign);
    }
  }

  // Has Python evaluate what no event changes, for the sequences that are past a change point.
  void renew(std::size_t factor, const Some& some) {
    std::vector<std::size_t> due;
    Numbers times;
    for (Sequence* one : some) {
      if (one->time < factors_[factor].until[one - sequences.data()]) continue;
      due.push_back(one - sequences.data()), times.push_back(one->time);
      one->factors[factor].anew = true;
    }
    if (due.empty()) return;
    py::gil_scoped_acquire locked;
    factors_[factor].source.attr("renew")(due, times);
  }

  void need(std::size_t count) {
    if (uniforms_.size() >= count) return;
    const Numbers more = ask("uniform", std::max(count - uniforms_.size(), timed ? 0 : AHEAD));
    uniforms_.insert(uniforms_.end(), more.begin(), more.end());
  }

  double uniform() {
    const double number = uniforms_.at(0);
    uniforms_.pop_front();
    return number;
  }

  Numbers ask(const char* name, std::size_t count) {
    py::gil_scoped_acquire locked;
    const auto array = source_.attr(name)(count).cast<py::array_t<double>>();
    return {array.data(), array.data() + array.size()};
  }

  template <typename... Arguments>
  void call(const char* name, Arguments... arguments) {
    py::gil_scoped_acquire locked;
    if (PyErr_CheckSignals()) throw py::error_already_set();
    source_.attr(name)(arguments...);
  }

  void report() {
    call("advance", std::exchange(unreported_, 0));
    steps_ = 0;
  }

  py::handle source_;
  bool timed, two_steps, durations, borrows_first;
  int scored_types;
  std::vector<Sequence> sequences;
  Numbers lent, lenders;
  std::deque<Factor> factors_;
  std::deque<double> uniforms_;
  Scratch scratch_;
  Some active_;
  std::size_t steps_ = 0, unreported_ = 0;
};

}  // namespace

PYBIND11_MODULE(_loop, module) {
  module.def("run", [](py::handle source) { return Loop(source).run(); });
}
