//! Finding the delimiter, and the header below a title.

use eddy_records::Options;

use crate::support::{read, read_with};

const TABLE: &str = "place,mag\nCrete,4.5\nOslo,2\n";
const RECORDS: &[&str] = &[r#"{"place":"Crete","mag":4.5}"#, r#"{"place":"Oslo","mag":2}"#];

#[test]
fn commas_semicolons_tabs_and_bars_are_detected() {
    for delimiter in [",", ";", "\t", "|"] {
        read(TABLE.replace(',', delimiter)).is(RECORDS);
    }
}

#[test]
fn another_delimiter_is_given_by_an_option_or_by_the_line_that_excel_reads() {
    let options = Options { delimiter: Some("space".parse().unwrap()), ..Options::default() };
    read_with(TABLE.replace(',', " "), &options).is(RECORDS);
    read(format!("sep=:\n{}", TABLE.replace(',', ":"))).is(RECORDS);
}

#[test]
fn semicolons_within_cells_do_not_outvote_commas() {
    read("id,tags\n1,a;b;c\n2,d;e;f\n")
        .is(&[r#"{"id":1,"tags":"a;b;c"}"#, r#"{"id":2,"tags":"d;e;f"}"#]);
}

#[test]
fn commas_in_both_names_and_cells_do_not_outvote_semicolons() {
    read("length, m;width, m\n1,5;2,5\n").is(&[r#"{"length, m":1.5,"width, m":2.5}"#]);
    read("name, first, last;price\nAnn;1,5\n").is(&[r#"{"name, first, last":"Ann","price":1.5}"#]);
    read("last, first;town, land\nLee, Ann;Bern, CH\n")
        .is(&[r#"{"last, first":"Lee, Ann","town, land":"Bern, CH"}"#]);
}

#[test]
fn a_single_column_is_a_table() {
    read("full name\nAnn Lee\n").is(&[r#"{"full name":"Ann Lee"}"#]);
    read("mag\n4,5\n2\n").is(&[r#"{"mag":4.5}"#, r#"{"mag":2}"#]);
}

#[test]
fn a_table_whose_lines_were_each_saved_as_one_cell_is_pointed_out() {
    read("\"place,mag\"\n\"Crete,4.5\"\n")
        .warns(&["line 1: the table has only one column"])
        .has(&[r#"{"place,mag":"Crete,4.5"}"#]);
}

#[test]
fn a_title_is_skipped_with_a_warning() {
    let titles = [
        "Quakes\n",
        "Quakes,\n,\n",
        "Quakes\nMarch 2024\n\n",
        "\"Quakes, by size\"\n",
        "# exported, today\n",
        "Quakes, by size\n\n",
        "Quakes, by size, in Europe\n",
    ];
    for title in titles {
        read(format!("{title}{TABLE}")).warns(&["line 1: skipped"]).has(RECORDS);
    }
}

#[test]
fn a_title_that_fills_most_of_the_columns_is_skipped() {
    read("Exported by,Ann,\na,b,c\n1,2,3\n")
        .warns(&["line 1: skipped \"Exported by\" as a title, and took line 2 as the header"])
        .has(&[r#"{"a":1,"b":2,"c":3}"#]);
}

#[test]
fn headings_over_groups_of_columns_are_skipped() {
    read("Details,,Values\nid,name,v\n1,Ann,2.5\n")
        .warns(&["line 1: skipped \"Details\""])
        .has(&[r#"{"id":1,"name":"Ann","v":2.5}"#]);
}

#[test]
fn a_comma_in_a_title_does_not_outvote_semicolons() {
    read("Quakes, 2024\nplace;mag\nCrete;4,5\n")
        .warns(&["line 1: skipped"])
        .has(&[r#"{"place":"Crete","mag":4.5}"#]);
}

#[test]
fn a_header_is_not_taken_for_a_title() {
    read("place,mag\n\nCrete,4.5\nOslo,2\n").is(RECORDS);
    read("land,2023,2024\nPeru,1,2\n").is(&[r#"{"land":"Peru","2023":1,"2024":2}"#]);
    read("a,b\n\nx,NA\n\ny,1\n")
        .warns(&["line 3: \"NA\" is not a plain number"])
        .has(&[r#"{"a":"x","b":"NA"}"#, r#"{"a":"y","b":"1"}"#]);
    read(",mag\n0,4.5\n")
        .warns(&["line 1: column 1 has no name"])
        .has(&[r#"{"column_1":0,"mag":4.5}"#]);
}

#[test]
fn a_missing_header_is_pointed_out() {
    read("Crete,4.5\nOslo,2\n").warns(&["line 1: this row names the columns, but \"4.5\""]);
}

#[test]
fn the_line_of_the_header_can_be_given() {
    let at = |line| Options { header_line: Some(line), ..Options::default() };
    let table = format!("made,today\n{TABLE}");
    read_with(&table, &at(2)).is(RECORDS);
    read_with(&table, &at(9)).fails(0, "line 9: there is no header here");
    read_with(format!("\n{TABLE}"), &at(1)).fails(0, "line 1: there is no header here");
}
