from jaxuq.cli import program

program()
