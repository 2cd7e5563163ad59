"""The paper's numerical studies, each run again and compared with what the paper reports."""
