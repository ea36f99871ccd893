//! The commands that need no broker of the user's.

use serde_json::json;

use crate::process::{file, run, spawn};

#[tokio::test]
async fn the_demo_checks_its_counts_and_exits() {
    let demo = run(&["demo"]).await;
    assert!(demo.code == Some(0) && demo.stdout.contains("Every count is right"), "{demo:#?}");
}

#[tokio::test]
async fn every_commands_help_has_an_example() {
    let mut unseen = vec![Vec::<String>::new()];
    let mut seen = 0;
    while let Some(command) = unseen.pop() {
        let words: Vec<_> = command.iter().map(String::as_str).chain(["--help"]).collect();
        let help = run(&words).await.stdout;
        assert!(help.contains("\nExample"), "{command:?} has none");
        seen += 1;
        let listed = help.lines().skip_while(|line| *line != "Commands:").skip(1);
        let names = listed.map_while(|line| line.strip_prefix("  ")?.split(' ').next());
        let names = names.filter(|name| !["", "help"].contains(name));
        unseen.extend(names.map(|name| [command.clone(), vec![name.into()]].concat()));
    }
    assert!(seen > 10, "only {seen} commands were found");
}

#[tokio::test]
async fn completions_know_the_flags() {
    for shell in ["bash", "zsh", "fish"] {
        assert!(run(&["completions", shell]).await.stdout.contains("body-file"), "{shell}");
    }
}

#[tokio::test]
async fn filter_answers_in_a_word() {
    let cases = [
        (&["check", "mag > 1"][..], "ok\n"),
        (&["covers", "mag > 1", "mag > 2"], "yes\n"),
        (&["covers", "mag > 2", "mag > 1"], "no\n"),
        (&["overlaps", "mag > 2", "mag < 1"], "no\n"),
    ];
    for (arguments, answer) in cases {
        let finished = run(&[&["filter"], arguments].concat()).await;
        assert_eq!((finished.code, finished.stdout.as_str()), (Some(0), answer));
    }
}

#[tokio::test]
async fn a_bad_filter_gets_a_caret_before_any_broker_is_tried() {
    let nowhere = ["-b", "127.0.0.1:0"];
    for command in [&["filter", "check"][..], &["sub", nowhere[0], nowhere[1]]] {
        let finished = run(&[command, &["mag >= AND"]].concat()).await;
        finished.expect(2, "mag >= AND");
        let column = |words| finished.stderr.lines().find_map(|line| line.find(words));
        assert_eq!(column("^"), column("mag >= AND").map(|start| start + 7), "{finished:#?}");
    }
    run(&["status", nowhere[0], nowhere[1]]).await.expect(1, "cannot connect to a broker");
}

#[tokio::test]
async fn match_prints_the_records_that_match() {
    let (_folder, path) = file("quakes.csv", "place;mag;zip\r\nCrete;4,6;501\r\nSamos;1,0;502\r\n");
    let matched = run(&["filter", "match", "mag > 4", "--file", &path, "--text", "zip"]).await;
    assert_eq!(
        matched.lines(),
        [json!({"attributes": {"place": "Crete", "mag": 4.6, "zip": "501"}})]
    );
}

#[tokio::test]
async fn match_answers_a_live_pipe_at_once_and_escapes_what_a_terminal_obeys() {
    let mut process = spawn(&["filter", "match", "", "--file", "-"]);
    process.write("{\"text\": \"\\u001b[2J\u{9b}\u{202e}é\"}\n").await;
    assert_eq!(process.line().await, r#"{"attributes":{"text":"\u001b[2J\u009b\u202eé"}}"#);
}

#[tokio::test]
async fn a_missing_file_is_bad_input() {
    run(&["filter", "match", "", "--file", "no-such.csv"]).await.expect(2, "no-such.csv");
}
