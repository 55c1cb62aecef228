# The log goes to a file alone: the command line prints for itself.
version: 1
formatters:
  simple:
    format: '[%(asctime)s] %(message)s'
handlers:
  file:
    class: logging.FileHandler
    formatter: simple
    encoding: utf-8
    delay: true
    filename: ${hydra.runtime.output_dir}/${hydra.job.name}.log
root:
  level: INFO
  handlers: [file]
disable_existing_loggers: false
