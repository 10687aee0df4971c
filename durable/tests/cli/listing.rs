//! What `runs` and `show` print, of a file that no program has open.

use fibrant::{Effect, Runtime};
use fibrant_durable::{Error, Workflow, Workflows};
use serde_json::Value;

use crate::support::{File, line, rows};

/// Has this many steps, and fails if that is odd.
const STEPS: Workflow<u32, u128, String> = Workflow::new("steps", 1);
/// Puts its input wherever a workflow can, and then panics.
const ECHO: Workflow<String, (), String> = Workflow::new("echo", 1);

const HOSTILE: &str = "a\u{1b}[2J\n\r\t\u{7f}\u{9b}\u{202e}z";

/// Has the runs `0` to `5` of `steps`, and then a stopped one of `echo`.
fn filled() -> File {
    let workflows = Workflows::new()
        .add(STEPS, |durable, count| async move {
            for index in 0..count {
                durable
                    .step(format!("number {index}"), Effect::<_, String>::succeed(index))
                    .await?;
            }
            if count % 2 == 0 { Ok(u128::MAX) } else { Err("odd".to_owned()) }
        })
        .add(ECHO, |durable, text| async move {
            durable.signal::<String, String>(&text).await?;
            durable.step(&text, Effect::<_, String>::succeed(text.clone())).await?;
            durable.step("last", Effect::<(), String>::die(text)).await
        });
    let (file, runtime) = (File::new(), Runtime::builder().workers(1).build().unwrap());
    let engine = workflows.open(&file.path, runtime.handle()).unwrap();
    let fill = async move {
        for count in 0..6 {
            _ = engine.start(STEPS, &count.to_string(), count).await?.result().await?;
        }
        let echo = engine.start(ECHO, HOSTILE, HOSTILE.to_owned()).await?;
        echo.signal(HOSTILE, HOSTILE).await?;
        assert!(echo.result().await.is_err());
        engine.close().await;
        Ok::<_, Error>(())
    };
    runtime.block_on(fill).unwrap();
    file
}

#[test]
fn runs_are_filtered_and_paged() {
    let file = filled();
    assert_eq!(file.ids(&["--state", "failed"]), ["1", "3", "5"]);
    assert_eq!(
        file.ids(&["--state", "failed,stopped", "--newest-first"]),
        [HOSTILE, "5", "3", "1"]
    );
    assert_eq!(file.ids(&["--workflow", "echo"]), [HOSTILE]);
    assert_eq!(file.run(&["runs", "--workflow", "none"]).stderr, "note: no runs\n");

    let page = ["runs", "--workflow", "steps", "--limit", "3"];
    assert_eq!(file.json(&page)["next"], "2");
    assert!(file.run(&page).stderr.contains("--after 2"));
    let next = [&page[..], &["--after", "2"]].concat();
    assert_eq!(file.ids(&next[1..]), ["3", "4", "5"]);
    assert_eq!(file.json(&next)["next"], Value::Null);
    assert_eq!(file.ids(&["--newest-first", "--after", "2"]), ["1", "0"]);
    file.fails(&["runs", "--after", "nobody"], 3, "nobody");
}

#[test]
fn a_long_timeline_is_cut_at_its_start_and_json_keeps_every_row_and_digit() {
    let file = filled();
    let shown = file.ok(&["show", "4", "--last", "2"]);
    assert!(!shown.contains("number 2") && line(&shown, "number 3").contains('█'), "{shown}");
    line(&shown, "4 earlier rows");
    assert_eq!(rows(&file.json(&["show", "4", "--last", "2"]), "step").len(), 4);
    line(&file.ok(&["show", "4", "--json"]), &format!("\"value\":{}", u128::MAX));
}

#[test]
fn control_characters_in_the_text_of_users_are_escaped() {
    let (file, unknown) = (filled(), format!("{HOSTILE}?"));
    let commands: [&[&str]; 5] = [
        &["runs"],
        &["runs", "--newest-first", "--limit", "1"],
        &["show", HOSTILE],
        &["show", &unknown],
        &["signal", HOSTILE, HOSTILE],
    ];
    for command in commands {
        for (flags, escaped) in [(&[][..], r"a\u{1b}[2J\n\r\t"), (&["--json"], r"a\u001b[2J\n\r\t")]
        {
            let answer = file.run(&[command, flags].concat());
            let text = answer.stdout + &answer.stderr;
            let is_raw =
                |letter: char| letter.is_control() && letter != '\n' || letter == '\u{202e}';
            assert!(text.contains(escaped) && !text.contains(is_raw), "{command:?}: {text:?}");
        }
    }
    assert_eq!(file.ok(&["runs"]).lines().count(), 8);
    let run = file.json(&["show", HOSTILE]);
    assert!(run["id"] == HOSTILE && rows(&run, "step")[0]["value"] == HOSTILE, "{run}");
    assert!(run["error"]["remedy"].as_str().unwrap().contains("`resume`"), "{run}");
}

#[test]
fn a_caller_is_shown_with_the_cause_that_has_stopped_its_callee() {
    const NEST: Workflow<u32, (), String> = Workflow::new("nest", 1);
    let workflows = Workflows::new().add(NEST, |durable, depth| match depth {
        0 => durable.step("innermost", Effect::die("out of paper")),
        _ => durable.call(NEST, depth - 1),
    });
    let (file, runtime) = (File::new(), Runtime::builder().workers(1).build().unwrap());
    let engine = workflows.open(&file.path, runtime.handle()).unwrap();
    let owner = engine.clone();
    let stop = async move { owner.start(NEST, "outer", 2).await?.result().await };
    assert!(runtime.block_on(stop).is_err());

    let (shown, stopped) = (file.ok(&["show", "outer"]), file.ids(&["--state", "stopped"]));
    assert!(line(&shown, "waits for").ends_with(&stopped[0]), "{shown}");
    assert!(line(&shown, "cause").contains("out of paper"), "{shown}");
    assert!(line(&shown, "call nest").contains("(run call-"), "{shown}");
    assert_eq!(file.json(&["show", "outer"])["stopped_callee"]["id"], stopped[0]);
    assert_eq!(file.ok(&["resume", "outer"]), "resumed `outer`\n");
}

#[test]
fn a_wrong_command_line_exits_with_2_and_an_error_can_be_json() {
    let file = filled();
    file.fails(&["runs", "--state", "asleep"], 2, "stopped");
    file.fails(&["runs", "--limit", "0"], 2, "--limit");
    file.fails(&["delete"], 2, "<ID>");
    file.fails(&["delete", "0", "--older-than", "1h"], 2, "cannot be used with");
    let answer = file.run_with_input(&["signal", HOSTILE, "big", "-"], &"1".repeat(9 << 20));
    assert!(answer.code == 4 && answer.stderr.contains("limit"), "{answer:?}");
    let answer = file.run(&["--json", "show", "nobody"]);
    let error: Value = serde_json::from_str(&answer.stderr).unwrap();
    assert!(answer.code == 3 && error["error"]["kind"] == "unknown_run", "{answer:?}");
}

#[test]
fn a_reader_that_leaves_early_is_no_error() {
    let (file, (reader, writer)) = (filled(), std::io::pipe().unwrap());
    drop(reader);
    let output = file.command(&["runs"]).stdout(writer).output().unwrap();
    assert!(output.status.success() && output.stderr.is_empty(), "{output:?}");
}
