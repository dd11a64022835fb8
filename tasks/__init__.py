"""One thin task for each stage: read artifacts, call the pipeline, publish one artifact."""
