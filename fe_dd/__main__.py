from fe_dd.cli import main

raise SystemExit(main())
