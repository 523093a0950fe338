"""The commands: parse, call the public interface, print."""
