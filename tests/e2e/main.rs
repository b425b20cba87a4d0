//! The end-to-end tests, in one program so that they are linked once. A module is a topic.

mod backup;
mod bad_input;
mod callers;
mod codes;
mod demo;
mod doctor;
mod durability;
mod faults;
mod fleet;
mod getting_back_in;
mod guest;
mod handlers;
mod harness;
mod import;
mod links;
mod names;
mod one_prompt;
mod packages;
mod promises;
mod protect;
mod registration;
mod safe_mode;
mod stock_programs;
mod tfactl;
mod throttle;
mod verdicts;
