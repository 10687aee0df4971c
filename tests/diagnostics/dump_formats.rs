//! A dump as text and as a graph.

use std::sync::Arc;

use fibrant::sync::{Latch, Mutex};
use fibrant::testing::TestRuntime;
use fibrant::{Effect, channel, fork, sleep};

use crate::inspect::{block, dump_when_idle, without_locations};
use crate::support::{HOUR, watchdog};

/// Two branches that take two locks in opposite orders.
fn embrace() -> Effect<Vec<()>> {
    let (locks, seated) = (Arc::new([Mutex::new(()), Mutex::new(())]), Latch::new(2));
    Effect::for_each_par([0, 1], move |side| {
        let (locks, seated) = (Arc::clone(&locks), seated.clone());
        block(async move {
            let _own = locks[side].lock().await;
            seated.count_down();
            seated.wait().await;
            drop(locks[1 - side].lock().await);
        })
    })
}

#[test]
fn the_text_is_a_tree_that_says_who_waits_for_whom() {
    let expected = r#"3 fibers
#1 "table", forked at _
  waiting on its children at _
    2 fibers (#2, #3), forked at _
      waiting on a lock at _
        #2 on a lock [1] held by #3
        #3 on a lock [2] held by #2"#;
    assert_eq!(without_locations(&dump_when_idle(embrace().named("table")).to_string()), expected);
}

#[test]
fn a_hundred_thousand_fibers_fit_a_screen() {
    let expected = r#"100001 fibers
#1, forked at _
  waiting on its children at _
    50000 fibers (#2, #4, #6, ...) "reader", forked at _
      waiting on an item from a channel [1] at _
    50000 fibers (#3, #5, #7, ...), forked at _
      waiting on a timer at _"#;
    let dump = watchdog(|| {
        let (_sender, receiver) = channel::bounded::<u8>(1);
        dump_when_idle(Effect::for_each_par(0..100_000, move |index| match index % 2 {
            0 => receiver.recv_effect().map(drop).named("reader"),
            _ => block(sleep(HOUR)),
        }))
    });
    assert_eq!(dump.fibers().len(), 100_001);
    assert_eq!(without_locations(&dump.to_string()), expected);
}

#[test]
fn a_deep_chain_of_fibers_fits_a_screen() {
    fn chain(depth: u32) -> Effect<()> {
        let name = ["even", "odd"][depth as usize % 2];
        let next = move || if depth == 0 { Effect::never() } else { fork(chain(depth - 1)).join() };
        Effect::suspend(next).named(name)
    }
    let text = watchdog(|| dump_when_idle(chain(10_000)).to_string());
    assert!(text.starts_with("10001 fibers") && text.lines().count() <= 9, "{text}");
}

#[test]
fn the_graph_leads_from_each_fiber_to_what_it_waits_for() {
    let expected = r##"digraph fibers {
  node [shape=box];
  "#1" [label="#1 \"table\", forked at _\n  waiting on its children at _"];
  "#2" [label="#2, forked at _\n  waiting on a lock [1] held by #3 at _"];
  "#1" -> "#2";
  "#2" -> "[1]";
  "[1]" [shape=ellipse, label="a lock [1]"];
  "[1]" -> "#3" [label="held by"];
  "#3" [label="#3, forked at _\n  waiting on a lock [2] held by #2 at _"];
  "#1" -> "#3";
  "#3" -> "[2]";
  "[2]" [shape=ellipse, label="a lock [2]"];
  "[2]" -> "#2" [label="held by"];
}
"##;
    assert_eq!(
        without_locations(&dump_when_idle(embrace().named("table")).to_graphviz()),
        expected
    );
}

#[test]
fn the_graph_tells_a_join_from_mere_parenthood() {
    let graph = dump_when_idle(block(async {
        let _unjoined = fork(Effect::<()>::never());
        fork(Effect::<()>::never()).await
    }));
    let graph = graph.to_graphviz();
    assert!(graph.contains(r##""#1" -> "#3";"##), "{graph}");
    assert!(graph.contains(r##""#1" -> "#2" [style=dashed];"##), "{graph}");
    assert!(!graph.contains(r##""#1" -> "#2";"##), "{graph}");
}

#[test]
fn the_graph_does_not_mistake_a_fiber_of_another_runtime_for_its_namesake() {
    let other = TestRuntime::new(0);
    let graph = dump_when_idle(other.spawn(Effect::<()>::never()).join()).to_graphviz();
    assert!(graph.contains(r##""#1" -> "#1 (elsewhere)";"##), "{graph}");
}
