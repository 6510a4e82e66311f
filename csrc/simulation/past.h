// What one network sees of one sequence's events: tables that each event updates.
#pragma once

#include <algorithm>
#include <cmath>

#include "program.h"

namespace {

// Actors are numbered within their sequence. An event that does not last finishes at its time.
struct Event {
  double time, finish, weight, row, turn;
  int sender, receiver, type;
};

// One key's events: their total as it stood at the `latest` of them.
struct Sum {
  double total = 0, latest = -NEVER;
  std::size_t events = 0;
};

// As `expiry` in torchrem/history/timeline.py.
inline double expiry(double time, double window) {
  return time + window + 8 * 0x1p-52 * (std::abs(time) + window);
}

class Past {
 public:
  std::vector<Event> joined;        // the history, in order of finish
  std::vector<Event> progress;      // events that last, once as they start and once as they end
  std::vector<std::size_t> going;   // the record's events that have not joined the history
  std::vector<std::size_t> oldest;  // for each tally, the first of `joined` in its window
  std::vector<std::vector<Sum>> sums;
  std::vector<std::vector<int>> ranks, partners;  // (rankings, pairs) and (actors, any number)
  double now = 0, begin = 0;  // the time asked about, and the latest event or change point

  Past(const Program& program, std::size_t actors)
      : oldest(program.tallies.size()),
        ranks(program.rankings.size(), std::vector<int>(actors * actors)),
        partners(actors),
        program_(program),
        actors_(actors),
        left_(program.windows.size()),
        stamp_of_(program.rankings.size(), std::vector<int>(actors * actors, -1)),
        tied_(program.partners ? actors * actors : 0) {
    for (const Tally& tally : program.tallies) {
      sums.emplace_back(tally.by == PAIR ? actors * actors : tally.by == SEQUENCE ? 1 : actors);
    }
  }

  // Brings the tables to `time`. `since` is the latest change point that no event has caused.
  void look(const std::vector<Event>& record, double time, double since) {
    now = time, begin = since;
    for (; read_ < record.size(); ++read_) {
      going.push_back(read_);
      if (program_.durations) pass(record[read_], 1);
    }
    const auto waits = [&](std::size_t e) {
      return program_.hides_ties ? record[e].finish >= now : record[e].finish > now;
    };
    const std::size_t before = joined.size();
    for (std::size_t e : going) {
      if (!waits(e)) joined.push_back(record[e]);
    }
    going.erase(std::remove_if(going.begin(), going.end(), std::not_fn(waits)), going.end());
    if (joined.size() > before + 1) {
      std::stable_sort(joined.begin() + before, joined.end(),
                       [](const Event& a, const Event& b) { return a.finish < b.finish; });
    }
    for (std::size_t e = before; e < joined.size(); ++e) join(e);
    if (!joined.empty()) begin = std::max(begin, joined.back().finish);
    if (program_.durations && read_) begin = std::max(begin, record.back().time);
    expire();
  }

  // When the next event leaves a window.
  double next_expiry() const {
    double next = NEVER;
    for (std::size_t w = 0; w < left_.size(); ++w) {
      if (left_[w] < joined.size())
        next = std::min(next, expiry(joined[left_[w]].finish, program_.windows[w]));
    }
    return next;
  }

  // The events [low, high) of the time stamp `lag` back.
  std::pair<std::size_t, std::size_t> recent(std::size_t lag) const {
    if (lag > stamps_.size()) return {0, 0};
    const std::size_t stamp = stamps_.size() - lag;
    return {stamps_[stamp], lag == 1 ? joined.size() : stamps_[stamp + 1]};
  }

 private:
  void join(std::size_t e) {
    const Event& event = joined[e];
    if (!e || program_.ordered || event.finish != joined[e - 1].finish) stamps_.push_back(e);
    if (program_.durations) pass(event, -1);
    for (std::size_t t = 0; t < sums.size(); ++t) {
      if (!program_.tallies[t].ongoing) count(t, event, 1);
    }
    for (std::size_t r = 0; r < ranks.size(); ++r) rank(r, event);
    meet(event);
  }

  // Notes the start of an event that lasts, or with the sign -1 its end.
  void pass(const Event& event, int sign) {
    progress.push_back(event);
    for (std::size_t t = 0; t < sums.size(); ++t) {
      if (program_.tallies[t].ongoing) count(t, event, sign);
    }
    meet(event);
  }

  void expire() {
    for (std::size_t w = 0; w < left_.size(); ++w) {
      const auto leaves = [&](std::size_t e) {
        return expiry(joined[e].finish, program_.windows[w]);
      };
      while (left_[w] < joined.size() && leaves(left_[w]) <= now) ++left_[w];
      if (left_[w]) begin = std::max(begin, leaves(left_[w] - 1));
    }
    for (std::size_t t = 0; t < sums.size(); ++t) {
      const Tally& tally = program_.tallies[t];
      const auto gone = [&](double time) {
        return tally.remstats_window ? time < now - tally.window
                                     : expiry(time, tally.window) <= now;
      };
      while (tally.window && oldest[t] < joined.size() && gone(joined[oldest[t]].finish)) {
        count(t, joined[oldest[t]++], -1);
      }
    }
  }

  // Adds an event to a tally, or takes it out. The keys are those of `History.index`.
  void count(std::size_t t, const Event& event, int sign) {
    const Tally& tally = program_.tallies[t];
    if (tally.type >= 0 && tally.type != event.type) return;
    const auto add = [&](std::size_t a, std::size_t b) {
      const std::size_t keys[] = {a * actors_ + b, a, b, a, 0};
      Sum& sum = sums[t][keys[tally.by]];
      double weight = tally.weighted ? event.weight : 1;
      if (tally.half_life && sign > 0) {
        sum.total *= std::exp2((sum.latest - event.finish) / tally.half_life);
      } else if (tally.half_life) {
        weight *= std::exp2((event.finish - sum.latest) / tally.half_life);
      }
      if (sign > 0) sum.latest = event.finish;
      // The last event to go leaves no rounding behind.
      sum.total = (sum.events += sign) ? sum.total + sign * weight : 0;
    };
    add(event.sender, event.receiver);
    const bool both = tally.by == ACTOR || (tally.by != SEQUENCE && !program_.directed);
    if (both && event.sender != event.receiver) add(event.receiver, event.sender);
  }

  // Puts the partner first. Those who were no earlier than the partner fall back, unless tied.
  void rank(std::size_t r, const Event& event) {
    const Ranking& ranking = program_.rankings[r];
    if (ranking.type >= 0 && ranking.type != event.type) return;
    const std::size_t row = (ranking.send ? event.sender : event.receiver) * actors_;
    const int partner = ranking.send ? event.receiver : event.sender, now = stamps_.size();
    int *stamp = &stamp_of_[r][row], *place = &ranks[r][row];
    const int old = std::max(0, stamp[partner]);
    for (std::size_t h = 0; h < actors_; ++h) place[h] += stamp[h] >= old && stamp[h] < now;
    stamp[partner] = now, place[partner] = 1;
  }

  void meet(const Event& event) {
    const std::size_t a = event.sender, b = event.receiver;
    if (!program_.partners || tied_[a * actors_ + b]) return;
    tied_[a * actors_ + b] = tied_[b * actors_ + a] = true;
    partners[a].push_back(b);
    if (a != b) partners[b].push_back(a);
  }

  const Program& program_;
  std::size_t actors_, read_ = 0;
  std::vector<std::size_t> stamps_, left_;  // where each stamp starts; who has left each window
  std::vector<std::vector<int>> stamp_of_;  // each pair's latest, for each ranking
  std::vector<bool> tied_;
};

}  // namespace
