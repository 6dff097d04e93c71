"""What a line holds along its length: its batches and its temperature."""
